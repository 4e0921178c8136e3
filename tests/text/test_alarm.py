import pytest
from rigs import HEAT, line, optimizer, tuner

import deltasafe
from deltasafe import AssumptionError, Limit


def alarm(opt, *readings):
    for reading in readings[:-1]:
        opt.add_reading(*reading)
    opt.ask()
    with pytest.raises(AssumptionError) as caught:
        opt.tell(*readings[-1])
    return caught.value


def run(opt, remedy):
    return eval(f"opt.{remedy.text}", {"opt": opt, **vars(deltasafe)})


def test_it_leads_with_the_crossed_limit_and_then_the_fallback_and_offers_no_discard():
    opt = optimizer(limits=HEAT, units={"x": "mA", "heat": "K"}, safe_points=[1])
    lines = str(alarm(opt, (6, 3, {"heat": 20}), (7, 3, {"heat": 31}))).splitlines()
    assert lines[:2] == [
        "A LIMIT WAS CROSSED: reading 1 (31 K at x = 7 mA) breaks heat <= 30 K.",
        "Return the rig to x = 1 mA.",
    ]
    assert not any("discard" in line for line in lines)


def test_a_tenfold_reading_is_called_a_typo_before_a_steeper_slope():
    text = str(alarm(optimizer(), (4, 2.5), (4.1, 25.3)))
    assert text.index("2.53 would fit") < text.index("revised(")
    assert "typo" not in str(alarm(optimizer(), (4, 2.5), (5, 4.5)))


TWO = HEAT | {"flow": Limit(lipschitz=1, noise_bound=0.1, at_least=1, at_most=9)}
SLOPES = {"heat": Limit(lipschitz={"a": 1, "b": 0}, noise_bound=0.1, at_most=30)}
CASES = {
    "two signals": (lambda: optimizer(limits=TWO), (4, 2, {"heat": 10, "flow": 2}), (5, 9, {"heat": 20, "flow": 2})),
    "three": (lambda: optimizer(limits=TWO), (4, 2, {"heat": 10, "flow": 2}), (4.5, 9, {"heat": 29, "flow": 8})),
    "one setting": (optimizer, (4, 2), (4, 3)),
    "noise and a safe point": (optimizer, (5, 0.1), (5, -3)),
    "a safe point itself": (lambda: optimizer(safe_points=[4, 9]), (4, -1)),
    "tolerance": (lambda: optimizer(tolerance=0.1), (4, 2), (5, 6)),
    "a slope of 0": (
        lambda: tuner(limits=SLOPES),
        ({"a": 4, "b": 0.4}, 2, {"heat": 9}),
        ({"a": 4, "b": 0.5}, 2, {"heat": 12}),
    ),
    "learnt": (lambda: optimizer(lipschitz="learn"), (4, 2), (4.5, -1)),
    "learnt slope, stated noise": (lambda: optimizer(lipschitz="learn"), (4, 2), (4, 3)),
    "learnt noise, stated slope": (lambda: optimizer(noise_bound="learn"), (4, 2), (5, -3)),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_revision_that_it_offers_is_complete_and_works(case):
    error = alarm(opt := case[0](), *case[1:])
    offered = [remedy for remedy in error.remedies if remedy.changes is not None]
    assert any(f"To go on: {remedy.text}." in str(error) for remedy in offered)
    for remedy in offered:
        revised = run(opt, remedy)
        assert not revised.done
        assert revised.to_dict()["history"][0]["arguments"]["limits"].keys() == opt.readings[-1].signals.keys()


def test_a_reading_just_short_of_an_overload_gets_an_alarm_with_a_slope_that_is_accepted():
    error = alarm(opt := optimizer(), (4, 2), (5, 9e37))
    assert not run(opt, error.remedies[0]).done


def test_a_wrong_slope_can_be_left_to_learning():
    error = alarm(opt := optimizer(), (4, 2), (5, 4.25))
    (remedy,) = (remedy for remedy in error.remedies if "Learn(at_least=3)" in remedy.text)
    assert run(opt, remedy).result().learnt["objective"]["lipschitz"] >= 3


def test_a_refused_revision_is_offered_again_whole():
    alarm(opt := optimizer(), (4, 2), (5, 4.25))
    with pytest.raises(AssumptionError) as caught:
        opt.revised(lipschitz=1.1, budget=7)
    assert caught.value.remedies[0].text == "revised(lipschitz=3, budget=7)"


def learning_near_a_limit():
    """T is x / 10 + 7.2, so it is well within its limit of 8 at the start, and close to it at 7."""
    opt = line(Limit(at_most=8, lipschitz="learn", noise_bound="learn"), 1, budget=30)
    for error in (0.03, -0.04, 0.05, 0, -0.03):
        opt.add_reading(1, 1, {"T": 7.3 + error})
    for x in range(2, 8):
        opt.add_reading(x, x, {"T": x / 10 + 7.2})
    return opt.revised()


def test_a_noisy_reading_past_a_learnt_limit_raises_the_noise_and_makes_up_no_slope():
    opt = learning_near_a_limit()
    error = alarm(opt, (7, 7, {"T": 8.01}))
    assert "closer to the limit than the noise allows" in str(error)
    (remedy,) = (remedy for remedy in error.remedies if f"To go on: {remedy.text}" in str(error))
    assert "lipschitz=Learn(), noise_bound=Learn(at_least=" in remedy.text
    assert run(opt, remedy).result().stop_reason != "violation"


def test_a_steep_rise_past_a_learnt_limit_gets_a_slope_that_covers_it():
    opt = learning_near_a_limit()
    error = alarm(opt, (7.1, 7.1, {"T": 9.9}))
    assert "If the rig may be steeper, give larger ones" in str(error)
    assert run(opt, error.remedies[0]).result().learnt["T"]["lipschitz"] >= 20


def test_it_says_if_its_revision_ends_the_search_at_once():
    error = alarm(opt := optimizer(budget=1), (4, 2), (5, 4.25))
    assert "ends the search at once, since the budget is used up. Add a larger budget" in str(error)
    assert run(opt, error.remedies[0]).done
    assert not run(opt, error.remedies[0]).revised(budget=9).done


def test_a_drift_that_it_offers_for_the_objective_is_said_to_protect_no_limit():
    opt = optimizer(limits=HEAT)
    opt.add_reading(4, 3, {"heat": 20}, time=1.7e9)
    with pytest.raises(AssumptionError, match="That does not protect 'heat'"):
        opt.add_reading(4, 2, {"heat": 20}, time=1.7e9 + 36_000)
