"""The result names what held a search back, and doing as it says gets further."""

import math

import pytest
from rigs import drive, follow, line, noisy, row

from deltasafe import Drift, Gaussian, Limit, Linear, SafeTuner, Slopes


def held_back(opt):
    return row(opt.result(), "Held back by")


def heat(**changes):
    return Limit(**{"at_most": 8, "lipschitz": 1, "noise_bound": 0.01} | changes)


def climb(opt):
    """The objective and T are both x. Returns the recommendation."""
    drive(opt, lambda x: x, lambda x: {"T": x})
    return opt.result().x


def test_a_distant_limit_is_not_blamed():
    opt = line(Limit(at_least=1, lipschitz=Slopes((-51, 0)), noise_bound=0.01), 0, budget=120)
    drive(opt, noisy(lambda x: -((x - 5) ** 2), 0.02), lambda x: {"T": 100 * math.exp(-x / 2)})
    assert abs(opt.result().x - 5) < 0.2
    assert held_back(opt)
    assert "the limit" not in held_back(opt)


def test_failed_measurements_and_not_noise_held_the_search_back():
    """The objective still climbs where the camera loses the spot."""
    opt, objective = line(heat(at_most=9, lipschitz=1.5), 2, budget=40), noisy(lambda x: x, 0.02)
    while not opt.done:
        if (x := opt.ask()) > 6:
            opt.tell_failed("no spot")
        else:
            opt.tell(x, objective(x), {"T": x})
    assert held_back(opt).startswith("failed measurements, as at x = 6")
    assert climb(follow(opt, held_back(opt))) > 8.5


def test_a_larger_budget_gets_further():
    opt = line(heat(lipschitz=4), 1, budget=3)
    assert climb(opt) < 5
    assert held_back(opt).startswith("the budget")
    assert climb(follow(opt, held_back(opt), 30)) > 7.5


@pytest.mark.parametrize(
    ("limit", "stated", "advice", "cure"),
    [
        ({"noise_bound": 0.5}, {}, "average several measurements", {"limit": heat(noise_bound=0.1)}),
        ({"noise_bound": 0.5}, {}, "state Gaussian noise", {"limit": heat(noise_bound=Gaussian(0.15))}),
        ({"noise_bound": Gaussian(0.5)}, {}, "a steadier measurement", {"limit": heat(noise_bound=Gaussian(0.05))}),
        ({"drift": Drift(per_hour=1)}, {"valid_for": 3600}, "a shorter valid_for", {"valid_for": 60}),
        ({}, {"tolerance": 0.4}, "knobs that land more exactly", {"tolerance": 0.01}),
        ({}, {"resolution": 1}, "a finer one would come closer", {"resolution": 0.1}),
        ({"lipschitz": 60}, {}, "state Slopes", {"limit": heat(lipschitz=Slopes(2))}),
        ({"lipschitz": Slopes(20)}, {}, "go on with revised(budget=...)", {"budget": 40}),
        ({"lipschitz": Slopes(20)}, {}, "gentler Slopes hold", {"bounds": (0, 9), "limit": heat(lipschitz=Slopes(2))}),
        ({}, {"bounds": (0, 5)}, "widen them", {"bounds": (0, 7)}),
        ({}, {}, "relax it only if you may", {"limit": heat(at_most=9)}),
    ],
)
def test_the_cure_that_it_names_gets_further(limit, stated, advice, cure, still_clock):
    given = {"limit": heat(**limit), "start": 1, "budget": 14} | stated
    reached = climb(opt := line(**given))
    assert advice in held_back(opt)
    assert climb(line(**given | cure)) > reached + 0.2


def test_a_quieter_objective_shows_more_of_a_peak():
    def search(noise):
        opt = line(heat(at_most=20), 1, lipschitz=2, noise_bound=noise, budget=60)
        drive(opt, noisy(lambda x: -((x - 5) ** 2) / 10, noise), lambda x: {"T": x})
        return opt

    loud, quiet = search(0.05), search(0.0005)
    assert "a quieter measurement would show more" in held_back(loud)
    assert quiet.result().gap < loud.result().gap
    assert abs(quiet.result().x - 5) < abs(loud.result().x - 5)


def reactor(slopes, budget, **others):
    """T is a + b, and b yields three times as much as a: the best is 17, with all of T spent on b."""
    limit = Limit(at_most=6, lipschitz=slopes, noise_bound=0.01)
    bounds = {"a": (0.5, 10), "b": (0, 10)}
    return SafeTuner(bounds=bounds, safe_points=[{"a": 5, "b": 0.5}], limits={"T": limit}, budget=budget, **others)


def produce(opt):
    drive(opt, lambda x: x["a"] + 3 * x["b"], lambda x: {"T": x["a"] + x["b"]})
    return opt.result().y


def test_a_limit_is_not_to_be_relaxed_while_more_can_be_gained_along_it():
    opt = reactor(Slopes({"a": 2, "b": 2}), budget=8)
    reached = produce(opt)
    assert opt.result().signals["T"] > 5.5
    assert reached < 15
    assert "more may be gained along it" in held_back(opt)
    assert "relax" not in str(opt.result())
    assert produce(follow(opt, held_back(opt), 16)) > reached + 0.2


def test_signs_let_one_knob_buy_room_for_another():
    opt = reactor(Slopes({"a": 30, "b": 30}), budget=20)
    reached = produce(opt)
    assert "state signs" in held_back(opt)
    assert produce(reactor(Slopes({"a": (0.9, 30), "b": (0.9, 30)}), budget=20)) > reached + 0.2


def test_a_limit_may_be_relaxed_once_the_gain_along_it_is_used_up():
    opt = reactor(Slopes({"a": (0.95, 1.05), "b": (0.95, 1.05)}), budget=60)
    assert produce(opt) > 16.8
    assert held_back(opt).startswith("the limit T <= 6")
    assert held_back(opt).endswith("relax it only if you may")


def test_a_constraint_in_the_way_is_named():
    opt = reactor(Slopes({"a": (0.95, 1.05), "b": (0.95, 1.05)}), 60, constraints=[Linear({"a": 1, "b": 2}, at_most=6)])
    produce(opt)
    assert held_back(opt) == "the constraint a + 2 b <= 6"
