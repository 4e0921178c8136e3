"""A revision warns where old statements or readings may not hold, and its advice makes the search safe."""

import re
import warnings

import pytest
from rigs import HEAT, ROOT, bowl, drive, follow, hill, line, optimizer, tuner

from deltasafe import (
    AssumptionError,
    DeltaSafeWarning,
    Drift,
    Gaussian,
    Limit,
    Linear,
    SafeOptimizer,
    SafeTuner,
    Slopes,
    open_run,
)
from deltasafe.search import arguments, carry_over


def warning_of(search, **changes):
    """The revised search, and its one warning."""
    with pytest.warns(DeltaSafeWarning) as caught:
        revised = search.revised(**changes)
    (warning,) = caught
    assert warning.filename == __file__
    return revised, str(warning.message)


@pytest.mark.parametrize("noise", ["learn", Gaussian(0.01), 0.01])
def test_a_budget_alone_never_clears_an_alarm_in_silence(noise):
    opt = line(Limit(at_most=5, lipschitz="learn", noise_bound=noise), 1, budget=40)
    with pytest.raises(AssumptionError):
        drive(opt, float, lambda x: {"T": 9 * (x > 1.3)})
    with pytest.raises(AssumptionError, match="not made, since it changes nothing"):
        opt.revised(budget=40)
    assert "clears the alarm" in warning_of(opt, budget=80)[1]
    assert opt.revised().result().stop_reason != "violation"


def test_every_argument_has_a_row():
    assert carry_over.RULES.keys() == arguments.ALL.keys()


def test_the_manual_lists_the_arguments_that_can_bring_a_warning():
    table = (ROOT / "docs/revising.md").read_text(encoding="utf-8").split("| You change")[1].split("\n\n")[0]
    listed = {name for text in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", text.split("|")[1])}
    assert listed == {name for name, rules in carry_over.RULES.items() if rules}


def loss(x):
    """No steeper than 1 while it is at most 5."""
    return abs(x - 2) + 50 * max(abs(x - 2) - 5, 0)


@pytest.mark.parametrize(("sign", "direction"), [(1, "minimize"), (-1, "maximize")])
def test_a_looser_threshold_does_not_inherit_slopes(sign, direction):
    stated = {"direction": direction, "threshold": 5 * sign, "lipschitz": Slopes(1), "noise_bound": 0}
    opt = SafeOptimizer(bounds=(0, 20), safe_points=[6], budget=1, **stated)
    drive(opt, lambda x: sign * loss(x))
    revised, warning = warning_of(opt, threshold=8 * sign, budget=20)
    assert loss(revised.result().safe_intervals[-1][1]) > 8
    assert loss(follow(revised, warning, Slopes(51)).result().safe_intervals[-1][1]) <= 8


def test_wider_bounds_do_not_inherit_a_plain_slope_in_silence():
    """x squared is no steeper than 6 between 0 and 3."""
    opt = line(Limit(at_most=20, lipschitz=6, noise_bound=0), 1, bounds=(0, 3), budget=5)
    drive(opt, lambda x: x, lambda x: {"T": x * x})
    revised, warning = warning_of(opt, bounds=(0, 10), budget=10)
    assert revised.result().safe_intervals[-1][1] ** 2 > 20
    assert max(drive(follow(revised, warning, 20), lambda x: x, lambda x: {"T": x * x})) ** 2 <= 20


@pytest.mark.parametrize(
    ("held", "freed"),
    [
        ({"bounds": {"a": (0, 10), "b": (1, 1)}}, {"bounds": {"a": (0, 10), "b": (0, 10)}}),
        ({"constraints": [Linear({"b": 1}, at_most=1)]}, {"constraints": []}),
    ],
)
def test_a_knob_that_was_held_does_not_inherit_its_slope(held, freed):
    heat = Limit(at_most=9, lipschitz=Slopes({"a": 1, "b": 0}), noise_bound=0.01)
    stated = {"bounds": {"a": (0, 10), "b": (0, 10)}, "safe_points": [{"a": 1, "b": 1}], "limits": {"T": heat}}
    opt = SafeTuner(**stated | held, budget=9)
    opt.tell(opt.ask(), 1, {"T": 6})
    revised, warning = warning_of(opt, **freed)
    assert revised.result().is_safe({"a": 1, "b": 9})
    assert not follow(revised, warning, Slopes({"a": 1, "b": 5})).result().is_safe({"a": 1, "b": 9})


def test_a_smaller_tolerance_does_not_sharpen_old_readings_in_silence():
    """The stage lands 0.5 short, within its tolerance, and is then replaced by an exact one."""
    opt = line(Limit(at_most=5, lipschitz=1, noise_bound=0.01), 2, tolerance=0.5, budget=9)
    opt.tell(opt.ask(), 1.5, {"T": 1.5})
    revised, warning = warning_of(opt, tolerance=0)
    assert revised.result().safe_intervals[-1][1] > 5
    assert max(drive(follow(revised, warning), lambda x: x, lambda x: {"T": x})) <= 5


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"noise_bound": 0.5}, {"noise_bound": 0.01}),
        ({"noise_bound": Gaussian(0.2)}, {"noise_bound": Gaussian(0.002)}),
        ({"noise_bound": 0.5}, {"noise_bound": Gaussian(0.002)}),
        ({"drift": Drift(per_hour=1, at_most=0.5)}, {"drift": Drift(per_hour=1, at_most=0.1)}),
        ({"drift": Drift(per_hour=1)}, {"drift": None}),
    ],
)
def test_a_better_meter_or_a_steadier_rig_does_not_sharpen_old_readings_in_silence(before, after):
    def heat(stated):
        return Limit(**{"at_most": 5, "lipschitz": 1, "noise_bound": 0.01} | stated)

    opt = line(heat(before), 2, budget=9)
    opt.add_reading(2, 2, {"T": 1.5}, time=0)
    revised, warning = warning_of(opt, limits={"T": heat(after)})
    assert revised.result().safe_intervals[-1][1] > 5
    assert max(drive(follow(revised, warning), lambda x: x, lambda x: {"T": x})) <= 5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bounds": (-1, 9)}, "lipschitz of 'objective' and 'heat' was stated within the old bounds"),
        ({"bounds": (0, 11), "lipschitz": Slopes(1)}, "lipschitz of 'heat' was"),
        ({"threshold": None}, "lipschitz of 'objective' was stated within the old threshold"),
        ({"direction": "minimize", "threshold": 9, "safe_points": [4]}, "old threshold"),
        ({"units": {"x": "A"}}, "units of 'x' have changed"),
        ({"noise_bound": 0.1}, "noise_bound of 'objective' is smaller"),
    ],
)
def test_it_names_what_to_state_again(changes, cause, folder):
    opt = optimizer(lipschitz=Slopes(1), limits=HEAT, units={"x": "mA"})
    opt.tell(opt.ask(), hill(4), {"heat": 20})
    assert cause in warning_of(opt, **changes)[1]
    with open_run("run.db", opt) as run, pytest.warns(DeltaSafeWarning, match=cause):
        run.revise(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": {"a": (1, 9), "b": (0, 1)}, "constraints": [Linear({"a": 1}, at_most=7)]},
        {"bounds": {"a": (0, 20), "b": (0, 1)}, "lipschitz": {"a": 1, "b": 10}},
        {"bounds": {"a": (0, 20), "b": (0, 1)}, "lipschitz": "learn"},
        {"threshold": -5},  # a plain L holds beyond the threshold too
        {"noise_bound": 0.2, "tolerance": {"a": 0.01}, "drift": Drift(per_hour=1), "units": {"a": "V"}},
        {"budget": 50, "goal": 9, "sweeps": True, "max_step": {"a": 1}, "resolution": {"a": 0.5}, "valid_for": 5},
        {"noise_bound": 0.01, "discard": [0, 1]},
    ],
)
def test_a_revision_that_stretches_nothing_is_quiet(changes):
    opt = tuner(constraints=[Linear({"a": 1}, at_most=8)])
    drive(opt, bowl, steps=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        opt.revised(**changes)
    assert caught == []
