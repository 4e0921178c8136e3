"""Knobs that span decades."""

import math
import pickle
import random

import pytest
from rigs import drive, row

from deltasafe import (
    DeltaSafeWarning,
    Drift,
    Gaussian,
    InputError,
    Learn,
    Limit,
    Linear,
    SafeOptimizer,
    SafeTuner,
    StorageError,
    open_run,
)
from deltasafe.storage.audit import audit

BOUNDS = 1e-5, 1


def peak(x, at=1e-3):
    """A hill about two decades wide, with a top of 1."""
    return 2 * math.sqrt(x / at) / (1 + x / at)


def ring(slopes):
    return {"ring": Limit(at_most=1, lipschitz=slopes, noise_bound=Gaussian(0.001))}


def gain(slopes=200, **changes):
    """The ringing is 200 times the gain."""
    given = {"bounds": BOUNDS, "safe_points": [1e-4], "limits": ring(slopes), "budget": 14, "scale": "log"}
    return SafeOptimizer(**given | changes)


def tune(opt, steps=None):
    return drive(opt, peak, lambda x: {"ring": 200 * x}, steps)


def loop(slopes="learn", **changes):
    given = {
        "bounds": {"kp": BOUNDS, "d": (0, 1)},
        "safe_points": [{"kp": 1e-4, "d": 0.5}],
        "limits": ring(slopes),
        "budget": 12,
        "scale": {"kp": "log"},
    }
    return SafeTuner(**given | changes)


def tune_loop(opt, steps=None):
    return drive(opt, lambda x: peak(x["kp"]) + x["d"] / 10, lambda x: {"ring": 200 * x["kp"] + x["d"] / 10}, steps)


def faults(opt):
    return [fault for _, fault in audit(opt.to_dict()["history"]) if fault]


@pytest.mark.parametrize("slopes", [200, "learn"])
def test_it_finds_a_peak_in_a_low_decade_without_a_crossing(slopes):
    opt = gain(slopes)
    assert max(tune(opt)) < 1 / 200
    assert peak(opt.result().x) > 0.99
    assert faults(opt) == []


def test_a_first_learnt_step_is_a_small_ratio_where_a_linear_one_is_a_leap():
    steps = {scale: max(tune(gain("learn", scale=scale), steps=2)) / 1e-4 for scale in ("log", "linear")}
    assert steps["log"] < 1.1
    assert steps["linear"] > 2


def test_what_is_proven_does_not_depend_on_the_scale():
    opt = gain()
    tune(opt, steps=4)
    on_log, on_linear = opt.result(), opt.revised(scale="linear").result()
    assert on_log.proven
    assert (on_log.safe_intervals, on_log.risk) == (on_linear.safe_intervals, on_linear.risk)


def test_asks_are_rounded_and_printed_to_a_few_digits_in_every_decade():
    opt = gain(1e6, bounds=(1.5e-9, 1), safe_points=[1e-8], budget=8)
    asks = drive(opt, lambda x: peak(x, 1e-7), lambda x: {"ring": 1e6 * x})
    assert len(set(asks)) > 4
    assert all(float(f"{x:.5g}") == x for x in asks)
    assert row(opt.result(), "Proven safe").startswith("1.5e-09 to ")


def test_safe_points_a_decade_apart_are_both_measured():
    assert tune(gain(safe_points=[1e-4, 1e-3]), steps=2) == [1e-4, 1e-3]


def test_a_read_back_a_decade_off_is_a_move_elsewhere():
    opt = gain()
    assert opt.ask() == 1e-4
    with pytest.warns(DeltaSafeWarning, match="The rig measured at"):
        opt.tell(1e-3, 1, {"ring": 0.2})


def test_a_resolution_that_is_coarse_only_in_the_low_decades_is_stepped():
    asks = tune(gain("learn", bounds=(1e-4, 1), resolution=1e-4))
    assert sorted(set(asks))[:2] == [1e-4, 2e-4]
    assert 5e-4 < max(asks) < 1 / 200


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slopes", [200, "learn"])
def test_read_backs_and_added_readings_at_or_below_zero_do_no_harm(slopes):
    opt, rng = gain(slopes, safe_points=[1e-5], tolerance=3e-5, budget=6), random.Random(0)
    for miss in (-2e-5, -1e-5, *(rng.uniform(-3e-5, 3e-5) for _ in range(4))):
        x = opt.ask() + miss
        opt.tell(x, peak(max(x, 0)), {"ring": 200 * x})
        if miss == -2e-5:
            opt.add_reading(0, 0, {"ring": 0})
    assert opt.readings[0].x < opt.readings[1].x == 0
    assert opt.result().x >= 1e-5
    assert "nan" not in str(opt.result())
    assert faults(opt) == []


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": [Linear({"kp": 100, "d": 1}, at_most=0.52)]},
        {"resolution": {"kp": 1e-5, "d": 0.01}, "max_step": {"kp": 1e-4}},
        {"sweeps": True, "tolerance": {"kp": 1e-7}},
        {"slopes": Learn(at_least={"kp": 200, "d": 0.1})},
        {"limits": {"ring": Limit(at_most=1, lipschitz="learn", noise_bound=0.001, drift=Drift(per_hour=0.01))}},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_learnt_search_gets_on_beside_other_arguments(changes):
    opt = loop(**changes)
    asks = tune_loop(opt)
    assert 2e-4 < max(x["kp"] for x in asks) < 0.9 / 200
    assert faults(opt) == []


def test_a_fixed_knob_keeps_every_digit():
    opt = loop({"kp": 200, "d": 0.1})
    tune_loop(opt, steps=2)
    assert opt.ask(fixed={"kp": 0.000123456789})["kp"] == 0.000123456789


def test_the_audit_measures_a_learnt_step_along_the_scale():
    opt = gain("learn")
    tune(opt, steps=5)
    history = opt.to_dict()["history"]
    last = [event for event in history if event["event"] == "ask"][-1]
    last["x"] *= 5  # a small share of the linear range
    assert any("trust radius" in (fault or "") for _, fault in audit(history))


def test_the_scale_is_saved_only_if_it_is_used():
    def stored(opt):
        return opt.to_dict()["history"][0]["arguments"].get("scale", "no key")

    assert [stored(gain()), stored(loop(scale={"kp": "LOG", "d": "linear"}))] == ["log", {"kp": "log"}]
    assert [stored(gain(scale="linear")), stored(loop(scale={"kp": "linear"}))] == ["no key"] * 2


def test_a_pickle_and_a_revision_keep_the_scale():
    opt = loop()
    tune_loop(opt, steps=4)
    assert pickle.loads(pickle.dumps(opt)).ask() == opt.ask()
    problems = [event for event in opt.revised(budget=20).to_dict()["history"] if event["event"] == "problem"]
    assert [event["arguments"]["scale"] for event in problems] == [{"kp": "log"}] * 2


@pytest.mark.parametrize(("held", "given"), [("linear", "log"), ("log", "linear")])
def test_a_run_file_on_another_scale_is_not_resumed(folder, held, given):
    open_run("run.db", gain(scale=held)).close()
    with pytest.raises(StorageError, match=f"scale is {held} in the file and {given} here"):
        open_run("run.db", gain(scale=given))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gain(bounds=(0, 1)), "bounds must be above 0, since scale is 'log'"),
        (lambda: gain().revised(bounds=(-1, 1)), "bounds must be above 0"),
        (lambda: loop().revised(scale={"d": "log"}), r"bounds\['d'\] must be above 0, since scale\['d'\] is 'log'"),
        (lambda: gain(scale="ln"), "scale must be 'linear' or 'log'"),
        (lambda: loop(scale={"kp": True}), r"scale\['kp'\] must be 'linear' or 'log'"),
        (lambda: loop(scale={"ki": "log"}), "scale.*'ki'"),
        (lambda: loop(scale="log"), "scale must be a dict"),
    ],
)
def test_a_bad_scale_is_refused_by_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()
