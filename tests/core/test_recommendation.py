import pytest
from rigs import bowl, drive, hill, noisy, optimizer, tuner

from deltasafe.search.base import state_of


def recommending(monkeypatch, opt, *point):
    monkeypatch.setattr(type(state_of(opt).strategy), "recommend", lambda self, view: (point, 99.0))


def test_what_is_proven_worse_than_a_measured_setting_is_never_recommended(monkeypatch):
    opt = tuner(noise_bound=0)
    opt.add_reading({"a": 4, "b": 0.5}, 2)
    opt.add_reading({"a": 6, "b": 0.5}, 4)
    recommending(monkeypatch, opt, 4.5, 0.5)
    assert (opt.result().x, opt.result().y) == ({"a": 6, "b": 0.5}, 4)
    recommending(monkeypatch, opt, 6.5, 0.5)
    assert opt.result().x == {"a": 6.5, "b": 0.5}


@pytest.mark.parametrize(("proposed", "rounded"), [(5.000731234, 5), (5.123456789, 5.123), (6.123456789, 6.123)])
def test_the_recommendation_is_round_where_that_is_certified_and_as_good(monkeypatch, proposed, rounded):
    opt = optimizer()
    opt.add_reading(4, 2.373456789)
    recommending(monkeypatch, opt, proposed)
    assert opt.result().x == rounded


def test_a_border_is_never_rounded_outward(monkeypatch):
    opt = optimizer()
    opt.add_reading(4, 2.2499999)
    recommending(monkeypatch, opt, border := opt.result().safe_intervals[0][1])
    assert border - 0.0025 <= opt.result().x <= border
    assert len(repr(opt.result().x)) <= 5


@pytest.mark.parametrize(("make", "f"), [(optimizer, hill), (tuner, bowl)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_goal_ends_the_search_once_it_is_proven(make, f, sign):
    given = {"budget": 30, "direction": "maximize" if sign > 0 else "minimize"}
    opt = make(goal=sign * 3.5, **given)
    asks = drive(opt, noisy(lambda x: sign * f(x)))
    result = opt.result()
    assert result.stop_reason == "goal"
    assert sign * result.y_bounds[sign < 0] >= 3.5
    assert [sign * reading.y >= 3.625 for reading in opt.readings] == [False] * (len(asks) - 1) + [True]
    assert "the goal is reached" in str(result)
    assert not opt.revised(goal=None).done
