"""The rig is never sent the wrong way, and always has a way on."""

import math
import subprocess
import sys

import pytest

from deltasafe import Drift, InputError, Limit, Linear, SafeOptimizer, SafeTuner, Slopes, UnprovenError, open_run

pytestmark = pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
T, HOUR = 1.7e9, 3600


def mixer(start, **sides):
    return SafeTuner(
        bounds=dict.fromkeys("abc", (0, 1)),
        safe_points=[start],
        lipschitz=dict.fromkeys("abc", 1),
        noise_bound=0.01,
        threshold=0,
        budget=12,
        constraints=[Linear(dict.fromkeys("abc", 1), **sides)],
    )


def test_a_parked_rig_is_not_sent_back_over_expired_ground():
    """Parked at the safe point and resumed with its read-back, the rig must not be driven past the limit."""
    heat = Limit(lipschitz=1, noise_bound=0.02, at_most=4, drift=Drift(per_hour=0.15))
    opt = SafeOptimizer(
        bounds=(0, 10),
        safe_points=[2],
        lipschitz=1,
        noise_bound=0.02,
        limits={"heat": heat},
        budget=30,
        sweeps=True,
        tolerance=0.01,
    )
    for i in range(4):
        x = opt.ask(time=T + 30 * i)
        opt.tell(x, x, {"heat": x}, time=T + 30 * i + 30)
    assert opt.route(end=2, time=T + 120) == [2]
    opt.ask(start=1.995, time=T + 15 * HOUR)  # overnight, heat has become x + 1.5: all assumptions hold
    assert all(stop + 1.5 <= 4 for stop in opt.route(time=T + 15 * HOUR))


def test_a_read_back_at_a_safe_point_is_a_valid_start():
    """A start within the tolerance of a safe point is that safe point, as it is for route(start=...)."""
    opt = SafeOptimizer(
        bounds=(0, 10), safe_points=[2, 7], lipschitz=1, noise_bound=0.05, threshold=0, sweeps=True, tolerance=0.01
    )
    x = opt.ask(start=7.004)
    assert opt.route()[-1] == x == 7


def in_a_room():
    slopes = {"u": 1, "room": 0.5}
    tuner = SafeTuner(
        bounds={"u": (0, 10), "room": (10, 30)},
        safe_points=[{"u": 2, "room": (16, 24)}],
        lipschitz=slopes,
        noise_bound=0.02,
        limits={"heat": Limit(lipschitz=slopes, noise_bound=0.02, at_most=6)},
        budget=30,
        sweeps=True,
        tolerance={"u": 0.01, "room": 0.01},
    )
    tuner.tell(tuner.ask(fixed={"room": 20}), 2, {"heat": 2})
    return tuner


@pytest.mark.parametrize("measured", [False, True])
def test_a_read_back_after_the_context_has_changed_leaves_a_way_on(measured):
    tuner = in_a_room()
    x = tuner.ask(fixed={"room": 20})
    if measured:
        tuner.tell(x, x["u"], {"heat": x["u"]})
    tuner.add_reading({"u": 2, "room": 24}, 2, {"heat": 4})
    asked = tuner.ask(fixed={"room": 24}, start={"u": x["u"] + 0.005, "room": 24.005})
    assert tuner.route()[-1] == asked
    assert {stop["room"] for stop in tuner.route()} == {24}


def test_a_corner_keeps_a_fixed_knob_that_has_changed_by_less_than_its_tolerance():
    heat = Limit(lipschitz=Slopes(dict.fromkeys("abc", (1, 2))), noise_bound=0, at_most=10)
    home = dict.fromkeys("abc", 4)
    tuner = SafeTuner(
        bounds=dict.fromkeys("abc", (0, 10)),
        safe_points=[home],
        limits={"heat": heat},
        budget=9,
        sweeps=True,
        tolerance={"c": 0.01},
    )
    tuner.tell(tuner.ask(), 0, {"heat": 9})
    tuner.ask(fixed={"c": 4.005})
    assert [stop["c"] for stop in tuner.route(end={"a": 1, "b": 5.5, "c": 4.005})] == [4.005, 4.005]


def test_a_rig_that_passes_close_by_its_ask_on_the_way_back_has_not_missed_it():
    opt = SafeOptimizer(
        bounds=(0, 100), safe_points=[2], lipschitz=1, noise_bound=0, threshold=0, sweeps=True, drift=Drift(per_hour=1)
    )
    for _ in range(2):
        opt.tell(x := opt.ask(time=T), 1.5, time=T)
    assert opt.ask(time=T + 15 * HOUR) == 2 != x
    assert opt.route(start=2 + (x - 2) / 10, time=T + 15 * HOUR) == [2]


def test_a_context_that_moves_leaves_a_sweeping_rig_a_way_on():
    """Following knobs.md with sweeps, a room that warms by 0.2 must leave a route or a retreat."""
    tuner = SafeTuner(
        bounds={"current": (0, 10), "room": (10, 40)},
        safe_points=[{"current": 4, "room": (15, 30)}],
        lipschitz={"current": 1, "room": 0.1},
        noise_bound=0.05,
        budget=12,
        sweeps=True,
        tolerance={"room": 0.05},
        limits={"heat": Limit(lipschitz={"current": 4, "room": 1}, noise_bound=0.1, at_most=52)},
    )
    x = {"current": 4}
    for i in range(12):
        room = 20 + 0.2 * i
        x = tuner.ask(fixed={"room": room}, start={**x, "room": room})
        try:
            tuner.route()
        except UnprovenError:  # "... retreat() gives the way that it came"
            assert tuner.retreat()[-1]["current"] == 4
            break
        tuner.tell(x, 0.8 * x["current"], {"heat": 4 * x["current"] + room})


def test_a_retreat_cuts_out_its_loops_under_a_context():
    """The way back to current = 4 must not first go out to the furthest setting ever measured."""
    tuner = SafeTuner(
        bounds={"current": (0, 10), "room": (10, 40)},
        safe_points=[{"current": 4, "room": (15, 30)}],
        lipschitz={"current": 1, "room": 0.1},
        noise_bound=0.05,
        threshold=0,
        budget=20,
        sweeps=True,
    )
    x = {"current": 4}
    for room in (20, 20.1, 20.2, 20.3):
        x = tuner.ask(fixed={"room": room}, start={**x, "room": room})
        tuner.tell(x, 5 - math.hypot(1, x["current"] - 6))
    assert max(stop["current"] for stop in tuner.retreat()) <= x["current"]


def test_an_expired_ask_with_a_held_knob_does_not_block_a_free_one():
    """After a held ask has lapsed, ask() must offer the safe point that the rig is standing on."""
    home = {"a": 4, "b": 4}
    tuner = SafeTuner(
        bounds={"a": (0, 10), "b": (0, 10)},
        safe_points=[home],
        lipschitz={"a": 1, "b": 1},
        noise_bound=0.05,
        threshold=0,
        budget=30,
        drift=Drift(per_hour=0.3),
    )
    tuner.tell(tuner.ask(time=T), 2, time=T + 10)
    tuner.ask(fixed={"b": 5}, time=T + 20)
    assert tuner.ask(fixed={}, start=home, time=T + 15 * HOUR) == home


def test_the_audit_passes_a_way_back_along_the_librarys_own_route(tmp_path):
    """After a move by route(end=...) and a pause, the audit must not call a proven ask NOT proven."""
    opt = SafeOptimizer(
        bounds=(0, 10),
        safe_points=[2],
        lipschitz=1,
        noise_bound=0.05,
        threshold=0,
        budget=30,
        sweeps=True,
        max_step=0.5,
        drift=Drift(per_hour=0.3),
    )
    with open_run(tmp_path / "run.db", opt) as run:
        run.tell(run.ask(time=T), 3, time=T + 30)
        assert run.route(end=4.5, time=T + 60) == [2.5, 3, 3.5, 4, 4.5]
        run.ask(start=4.5, time=T + 2 * HOUR)
    audit = subprocess.run([sys.executable, "-m", "deltasafe", "audit", tmp_path / "run.db"], capture_output=True)
    assert audit.returncode == 0, audit.stdout


@pytest.mark.parametrize("sides", [{"at_most": 1}, {"at_least": 1}, {"at_least": 1, "at_most": 1}])
@pytest.mark.parametrize("value", [0.35, 0.25])
def test_a_knob_can_be_fixed_on_a_constraint_that_is_met_exactly(sides, value):
    tuner = mixer({"a": 0.2, "b": 0.5, "c": 0.3}, **sides)
    tuner.tell(tuner.ask(), 2.45)
    x = tuner.ask(fixed={"c": value})
    assert x["c"] == value
    assert tuner.result().is_safe(x)


def test_a_safe_point_that_misses_a_constraint_by_rounding_is_told_so():
    with pytest.raises(InputError, match=r"rounding error\. Rounded to a = 0.7, b = 0.2, c = 0.1,"):
        mixer({"a": 0.7, "b": 0.2, "c": 1 - 0.7 - 0.2}, at_most=1)
    with pytest.raises(InputError, match="rounding error"):
        mixer(dict.fromkeys("abc", 1 / 3), at_least=1)
    with pytest.raises(InputError, match=r"does not\.$"):
        mixer(dict.fromkeys("abc", 0.4), at_most=1)


def test_a_retreat_ends_at_the_first_safe_point_on_its_way():
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[1, 4], lipschitz=1, noise_bound=0, threshold=0, sweeps=True)
    opt.add_reading(1, 7)
    opt.ask(start=7)
    assert opt.retreat() == [4]
