"""Each reason for stopping is true of the result."""

import math
import pickle

import pytest
from rigs import ROOT

from deltasafe import Drift, Limit, Linear, SafeOptimizer, SafeTuner
from deltasafe.core.machine import protocol

pytestmark = pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
T, HOUR = 1.7e9, 3600


def test_failures_in_the_morning_are_not_convergence():
    """With drift and a budget, the search never ends as converged."""
    opt = SafeOptimizer(
        bounds=(0, 10),
        safe_points=[2],
        lipschitz=1,
        noise_bound=0.05,
        threshold=0,
        budget=60,
        drift=Drift(per_hour=0.3),
    )
    for i in range(10):
        x = opt.ask(time=T + 30 * i)
        opt.tell(x, 5 - math.hypot(1, x - 6), time=T + 30 * i + 30)
    for _ in range(3):
        opt.ask(time=T + 15 * HOUR)
        opt.tell_failed("the meter is warming up", time=T + 15 * HOUR)
    assert opt.result(time=T + 15 * HOUR).stop_reason == "failures"


@pytest.mark.parametrize(("goal", "reason"), [(7, "goal"), (7.4, "budget")])
def test_a_goal_that_is_reached_is_met_by_the_recommendation(goal, reason):
    """With a drifting limit, stop_reason "goal" must not come with an x that is proven short of the goal."""
    heat = Limit(lipschitz=1.5, noise_bound=0.02, at_most=8, drift=Drift(per_hour=2))
    opt = SafeOptimizer(
        bounds=(0, 10), safe_points=[1], lipschitz=1, noise_bound=0.02, limits={"heat": heat}, budget=30, goal=goal
    )
    now = T
    while not opt.done:
        x = opt.ask(time=now)
        opt.tell(x, x, {"heat": x}, time=(now := now + 30))
    result = opt.result(time=now)
    assert max(reading.y for reading in opt.readings) - 0.02 >= goal
    assert result.stop_reason == reason
    assert (result.y_bounds[0] >= goal) == (reason == "goal")


def test_drift_without_a_budget_does_not_converge_on_the_way_back_up():
    """The second morning's walk back to the optimum at 60 must not count as retracing."""
    opt = SafeOptimizer(
        bounds=(0, 100), safe_points=[2], lipschitz=1, noise_bound=0.02, threshold=0, drift=Drift(per_hour=0.1)
    )
    now, morning = T, []
    while not opt.done:
        assert len(opt.readings) < 300
        x = opt.ask(time=now)
        opt.tell(x, 1 + 0.01 * x - 0.02 * max(0, x - 60), time=now + 30)
        if now > T + 20 * HOUR:
            morning.append(x)
        elif x > 60:
            now += 20 * HOUR
        now += 30
    result = opt.result(time=now)
    assert morning[0] < 10
    assert result.stop_reason == "converged"
    assert result.x > 50


def test_a_dead_meter_ends_a_search_with_a_context():
    """Failures must count although the context differs a little at each ask."""
    tuner = SafeTuner(
        bounds={"current": (0, 10), "room": (10, 40)},
        safe_points=[{"current": 4, "room": (15, 30)}],
        lipschitz={"current": 1, "room": 0.1},
        noise_bound=0.05,
        threshold=0,
        budget=12,
    )
    for i in range(200):
        if not tuner.done:
            tuner.ask(fixed={"room": 20 + i / 100})
            tuner.tell_failed("the meter is dead")
    assert tuner.result().stop_reason == "failures"


def test_ask_does_not_raise_finished_while_done_is_false():
    """`while not opt.done: opt.ask()` must not raise FinishedError."""
    opt = SafeOptimizer(
        bounds=(0, 10),
        safe_points=[4],
        lipschitz=1,
        noise_bound=0.05,
        threshold=0,
        budget=30,
        drift=Drift(per_hour=0.3),
    )
    opt.ask(time=T)
    opt.tell_failed("the camera failed", y=2.7, give_up=True, time=T + 30)
    assert not opt.done
    assert opt.ask(time=T + 15 * HOUR) == 4


def test_a_result_that_pickles_also_loads():
    """A result taken after the held knob's ground has lapsed must come back from its pickle."""
    tuner = SafeTuner(
        bounds={"a": (0, 10), "b": (0, 10)},
        safe_points=[{"a": 4, "b": 4}],
        lipschitz={"a": 1, "b": 1},
        noise_bound=0.05,
        threshold=0,
        budget=30,
        drift=Drift(per_hour=0.3),
    )
    tuner.tell(tuner.ask(time=T), 2, time=T + 10)
    tuner.tell(tuner.ask(fixed={"b": 5}, time=T + 20), 2, time=T + 30)
    result = tuner.result(time=T + 15 * HOUR)
    assert pickle.loads(pickle.dumps(result)).x == result.x


def test_a_goal_is_not_claimed_for_another_context():
    tuner = SafeTuner(
        bounds={"u": (0, 12), "day": (0, 6)},
        safe_points=[{"u": 6, "day": (0, 6)}],
        lipschitz={"u": 1, "day": 1},
        noise_bound=0.02,
        threshold=0,
        budget=40,
        goal=3.9,
    )
    tuner.tell(tuner.ask(fixed={"day": 3}), 4.0)
    result = tuner.result(fixed={"day": 0})
    assert "the goal is reached." in str(tuner.result())
    assert result.y_bounds[0] < 3.9
    assert "the goal was met then, but is not shown to hold" in str(result)


EQUAL = [Linear({"a": 1, "b": 1}, at_least=1, at_most=1)]
IN_TWO_HALVES = [Linear({"a": 1, "b": 1}, at_least=1), Linear({"a": 1, "b": 1}, at_most=1)]


def sweeping(knobs, constraints):
    tuner = SafeTuner(
        bounds=dict.fromkeys(knobs, (0, 1)),
        safe_points=[dict.fromkeys(knobs, 0.5)],
        lipschitz=dict.fromkeys(knobs, 1),
        noise_bound=0.01,
        threshold=0,
        budget=6,
        sweeps=True,
        constraints=constraints,
    )
    while not tuner.done:
        x = tuner.ask()
        tuner.tell(x, 1 + x[knobs[-1]])
    return tuner.result()


@pytest.mark.parametrize("constraints", [EQUAL, IN_TWO_HALVES])
def test_a_sweeping_rig_that_an_equality_locks_says_so_at_once(constraints):
    result = sweeping("ab", constraints)
    assert (result.stop_reason, result.measurements) == ("stuck", 1)
    assert "tune one knob fewer" in str(result)


def test_a_sweeping_rig_tunes_the_knobs_that_an_equality_leaves_free():
    assert sweeping("abc", EQUAL).x == {"a": 0.5, "b": 0.5, "c": pytest.approx(1, abs=0.02)}


def test_the_architecture_page_shows_the_table_of_calls():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for call, row in protocol.CALLS.items():
        cells = [", ".join(end.name.lower() for end in row.get(status, ())) or "refused" for status in protocol.Status]
        assert f"| `{call}` | {' | '.join(cells)} |" in page
