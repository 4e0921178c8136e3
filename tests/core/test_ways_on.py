"""A read-back or a correction leaves a sweeping rig a way on, and raises no alarm of its own."""

import pickle

import pytest
from rigs import line

from deltasafe import AssumptionError, Limit, SafeTuner, Slopes, UnprovenError
from deltasafe.storage.audit import verdict

pytestmark = pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")


def sweeping():
    return line(Limit(at_most=8, lipschitz=3, noise_bound=0.01), 1, budget=30, sweeps=True, tolerance=0.01)


def measure(opt, told=lambda x: x):
    x = opt.ask()
    opt.tell(told(x), x, {"T": x})
    return x


def passes_the_audit(opt):
    return verdict(opt.to_dict()["history"])[1]


@pytest.mark.parametrize("end", ["recommendation", "other border"])
def test_a_read_back_at_the_recommendation_has_a_route(end):
    opt = line(Limit(at_most=8, lipschitz=3, noise_bound=0.01), 5, budget=30, sweeps=True, tolerance=0.01)
    for x in range(11):
        opt.add_reading(x, x)
    measure(opt)
    ((low, high),) = opt.result().safe_intervals
    read_back = opt.result().x + 0.009 if end == "recommendation" else low - 0.009
    assert not low <= read_back <= high
    assert opt.route(start=read_back, end=5) == opt.retreat(start=read_back) == [5]
    x = opt.ask(start=read_back)
    assert (opt.route()[-1], opt.retreat()[-1], passes_the_audit(opt)) == (x, 5, True)


@pytest.mark.parametrize("slopes", [{"a": 1, "b": 1}, Slopes({"a": (0.5, 1), "b": (0.5, 1)})])
def test_so_has_one_of_several_knobs_but_none_beyond_the_tolerance(slopes):
    stated = {"bounds": {"a": (0, 10), "b": (0, 10)}, "safe_points": [{"a": 1, "b": 1}], "budget": 9, "sweeps": True}
    heat = Limit(at_most=6, lipschitz=slopes, noise_bound=0)
    opt = SafeTuner(**stated, limits={"T": heat}, tolerance={"a": 0.125, "b": 0.125})
    opt.tell(opt.ask(), 2, {"T": 2})
    read_back = {"a": 3.1, "b": 2.6}
    assert (opt.result().is_safe({"a": 3, "b": 2.5}), opt.result().is_safe(read_back)) == (True, False)
    with pytest.raises(UnprovenError):
        opt.route(start={"a": 3.2, "b": 2.7}, end={"a": 1, "b": 1})
    x = opt.ask(start=read_back)
    assert (opt.route()[-1], opt.retreat()[-1], passes_the_audit(opt)) == (x, {"a": 1, "b": 1}, True)


@pytest.mark.parametrize("typo", [lambda x: -x, lambda x: x, lambda x: x - 0.1], ids=["sign", "none", "digit"])
@pytest.mark.parametrize("later", [0, 1])
def test_a_setting_corrected_to_its_read_back_keeps_the_retreat(typo, later):
    opt = sweeping()
    measure(opt)
    x = measure(opt, typo)
    for _ in range(later):
        measure(opt)
    opt.correct(1, x=x + 0.005)
    for search in (pickle.loads(pickle.dumps(opt)), opt):
        assert min(search.retreat()) == search.retreat()[-1] == 1
        measure(search)
        assert min(search.retreat()) == search.retreat()[-1] == 1
        assert passes_the_audit(search)


def test_a_read_back_corrected_to_another_setting_is_where_the_rig_is():
    opt = sweeping()
    measure(opt)
    x = measure(opt, lambda x: x + 0.005)
    opt.correct(1, x=(1 + x) / 2, y=(1 + x) / 2, signals={"T": (1 + x) / 2})
    opt.ask()
    assert opt.to_dict()["history"][-1]["start"] == (1 + x) / 2
    assert passes_the_audit(opt)


def running_away():
    """T is x up to its limit, and anything beyond."""
    return line(Limit(at_most=5, lipschitz=Slopes((0, 1)), noise_bound=0.01), 1, budget=20)


def test_correcting_earlier_data_past_a_limit_raises_no_alarm():
    opt = running_away()
    opt.add_reading(4, 1.0, {"T": 4.0})
    opt.add_reading(5.05, 0.2, {"T": 55.0})
    opt.correct(1, y=0.3)
    opt.correct(2, y=0.4)
    assert not opt.done
    assert "Past a limit" not in str(opt.result())


def test_nor_does_correcting_a_measurement_that_later_proofs_have_come_close_to():
    opt = running_away()
    opt.ask()
    opt.tell(5.05, 0.2, {"T": 55.0})
    opt.add_reading(4, 1.0, {"T": 4.0})
    opt.correct(0, y=0.3)
    assert not opt.done


def test_correcting_the_objective_lifts_no_alarm_over_a_limit():
    opt = running_away()
    opt.ask()
    opt.add_reading(4, 1.0, {"T": 4.0})
    with pytest.raises(AssumptionError):
        opt.tell(5.05, 0.2, {"T": 55.0})
    with pytest.raises(AssumptionError):
        opt.correct(0, y=1.1)
