"""Each warning, error and ending that gives advice: the fault comes up, the advice is followed, and the fault is gone.

Alarms are in test_alarm.py, what held a search back in test_obstacles.py, and revisions in search/test_carry_over.py.
"""

import re

import pytest
from rigs import drive, follow, hill, line, noisy, optimizer, row, tuner

from deltasafe import (
    DeltaSafeWarning,
    Drift,
    FinishedError,
    Gaussian,
    InputError,
    Learn,
    Limit,
    Linear,
    SafeTuner,
    Slopes,
    UnprovenError,
    open_run,
)
from deltasafe.search import travel
from deltasafe.search.base import state_of

START, DAY = 1.7e9, 86_400


def said(opt):
    return " ".join(str(opt.result()).split())


# Drift


def evening(search):
    """T is x tonight."""
    for count in range(6):
        x = search.ask(time=START + 30 * count)
        search.tell(x, x, {"T": x, "flow": 1}, time=START + 30 * count + 29)


def two_limits(**arguments):
    limits = {
        "T": Limit(at_most=8, lipschitz=Slopes((0, 1.5)), noise_bound=0.05),
        "flow": Limit(at_least=0, lipschitz=0, noise_bound=0.05),
    }
    return line(None, 1, limits=limits, budget=40, **arguments)


def highest_in_the_morning(search):
    """T is x + 1 by then."""
    return search.result(time=START + DAY).safe_intervals[-1][1] + 1


def test_the_advice_after_a_night_protects_each_limit(folder):
    with open_run("run.db", two_limits()) as run:
        evening(run)
        with pytest.warns(DeltaSafeWarning, match="'objective', 'T' and 'flow'") as caught:
            run.ask(time=START + DAY)
        assert highest_in_the_morning(run) > 8
        follow(run, caught[0].message, 0, 0.05, 0)
        assert highest_in_the_morning(run) <= 8
        assert run.ask(time=START + DAY) + 1 <= 8


def test_a_drift_of_the_objective_alone_is_warned_of():
    with pytest.warns(DeltaSafeWarning, match="objective's alone.*'T' and 'flow'") as caught:
        opt = two_limits(drift=Drift(per_hour=0.05))
    evening(opt)
    assert caught[0].filename.endswith("rigs.py")
    assert highest_in_the_morning(opt) > 8
    assert highest_in_the_morning(follow(opt, caught[0].message, 0.05, 0)) <= 8
    with pytest.warns(DeltaSafeWarning, match="objective's alone"):
        two_limits().revised(drift=Drift(per_hour=0.05))


def test_a_rig_that_seems_to_drift_no_longer_does_once_a_drift_is_stated():
    opt, meter = optimizer(lipschitz="learn", noise_bound="learn", budget=40), noisy(hill, 0.02)
    for count in range(30):
        x = 4 + count % 6 / 2
        opt.add_reading(x, meter(x) - 0.02 * count, time=START + 60 * count)
    assert "seems to drift" in said(opt)
    assert "seems to drift" not in said(follow(opt, opt.result(), 2))


@pytest.mark.parametrize("cure", ["ask again", "raise valid_for"])
def test_a_late_reading(cure):
    opt = optimizer(drift=Drift(per_hour=0.1), valid_for=60)
    with pytest.warns(DeltaSafeWarning, match="Ask again just before you measure, or raise valid_for"):
        opt.tell(opt.ask(time=START), hill(4), time=START + 100)
    if cure == "raise valid_for":
        opt = opt.revised(valid_for=200)
    x = opt.ask(time=START + 100)
    if cure == "ask again":
        x = opt.ask(time=START + 190)
    assert opt.expires >= START + 200
    opt.tell(x, hill(x), time=START + 200)


def test_a_rig_that_is_parked_before_a_pause_needs_no_retreat():
    opt = optimizer(drift=Drift(per_hour=1), sweeps=True, budget=9)
    for _ in range(2):
        opt.tell(x := opt.ask(time=START), hill(x), time=START)
    parked = opt.revised()
    opt.add_reading(3, hill(3), time=START + DAY)
    with pytest.warns(DeltaSafeWarning, match="Park at a safe point before a pause"):
        opt.route(end=2.9, time=START + DAY)
    assert parked.route(end=4, time=START)[-1] == 4
    parked.add_reading(3, hill(3), time=START + DAY)
    assert parked.route(start=4, end=2.9, time=START + DAY)[-1] == 2.9


# Calls that come out of turn, and values that are refused


def test_a_search_that_is_done_goes_on_after_a_revision():
    drive(opt := optimizer(budget=1), hill)
    with pytest.raises(FinishedError, match=r"go on with revised\("):
        opt.ask()
    assert opt.revised(budget=2).ask() != 4


def test_a_reading_or_a_route_without_an_ask():
    opt = optimizer()
    with pytest.raises(InputError, match=r"Call ask\(\) first, or store .* with add_reading"):
        opt.tell(4, hill(4))
    with pytest.raises(InputError, match=r"Call ask\(\) first, or give an end"):
        opt.route()
    opt.add_reading(4, hill(4))
    assert opt.route(end=5) == [5]
    x = opt.ask()
    assert opt.route()[-1] == x
    opt.tell(x, hill(x))
    assert len(opt.readings) == 2


@pytest.mark.parametrize("slopes", [lambda: {"a": "learn", "b": 10}, lambda: Slopes({"a": Learn(), "b": 10})])
def test_learn_for_one_knob_gets_a_sensible_error(slopes):
    with pytest.raises(InputError, match=r"cannot be learnt by itself.*Learn\(at_least=\{knob: slope"):
        Limit(at_most=25, lipschitz=slopes(), noise_bound="learn")
    for cure in ("learn", Learn(at_least={"a": 0, "b": 10})):
        opt = tuner(limits={"T": Limit(at_most=25, lipschitz=cure, noise_bound="learn")})
        assert opt.ask() == {"a": 4, "b": 0.4}


def mixer(**changes):
    stated = {"bounds": {"a": (0, 1), "b": (0, 1)}, "safe_points": [{"a": 0.1, "b": 0.1}], "budget": 9}
    return SafeTuner(**stated | {"threshold": 0, "lipschitz": {"a": 1, "b": 1}, "noise_bound": 0.01} | changes)


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        ([Linear({"a": 1, "b": 1}, at_most=0.8)], "constraint a + b <= 0.8."),
        ([Linear({"b": 1}, at_most=0.5), Linear({"a": 2, "b": -1}, at_most=0.6)], "constraint 2 a - b <= 0.6."),
        ([Linear({"b": 1}, at_most=0.5), Linear({"a": 1, "b": -1}, at_most=0.2)], "b <= 0.5 and a - b <= 0.2."),
    ],
)
def test_fixed_values_that_break_a_constraint_name_it(rules, named):
    opt = mixer(constraints=rules)
    opt.tell(opt.ask(), 50)
    with pytest.raises(UnprovenError, match=re.escape(f"{named} Fix other values")):
        opt.ask(fixed={"a": 0.9})
    assert opt.ask(fixed={"a": 0.5})["a"] == 0.5


def test_fixed_values_with_nothing_certified_need_a_safe_point_or_free_knobs():
    opt = mixer(constraints=[Linear({"a": 1, "b": 1}, at_most=1.5)])
    with pytest.raises(UnprovenError, match="Leave those knobs free, or give a safe point"):
        opt.ask(fixed={"a": 0.9})
    assert opt.ask() == {"a": 0.1, "b": 0.1}
    assert opt.revised(safe_points=[{"a": (0.1, 0.9), "b": 0.1}]).ask(fixed={"a": 0.9})["a"] == 0.9


# A knob that misses


@pytest.mark.parametrize(
    ("lands", "cure"),
    [(lambda x: round(x * 4) / 4, {"resolution": 0.25}), (lambda x: x + 0.03 * (x > 4), {"tolerance": 0.04})],
    ids=["steps", "misses"],
)
def test_a_knob_that_lands_on_uncertified_ground(lands, cure):
    def play(opt):
        for _ in range(4):
            x = lands(opt.ask())
            opt.tell(x, 0.68 + (x - 4) / 4)
        return max(reading.x for reading in opt.readings)

    with pytest.warns(DeltaSafeWarning, match="state its resolution; if it misses, state a tolerance"):
        play(optimizer(budget=9))
    assert play(optimizer(budget=9, **cure)) > 4


def test_a_rig_that_missed_has_a_route_once_it_is_brought_back():
    opt = optimizer(sweeps=True, budget=8)
    opt.tell(opt.ask(), 0.5)
    sent = opt.ask()
    with pytest.warns(DeltaSafeWarning, match="not certified"):
        opt.tell(4.26 if sent > 4 else 3.74, 0.2)
    opt.ask()
    with pytest.raises(UnprovenError, match=r"bring it back there yourself, and say so with ask\(start="):
        opt.route()
    assert opt.ask(start=sent) == opt.route()[-1]


def test_a_rig_on_unknown_ground_has_a_route_once_it_is_brought_home():
    opt = optimizer(sweeps=True, budget=8)
    opt.ask(start=9)
    with pytest.raises(UnprovenError, match="Bring it to a safe point, such as x = 4"):
        opt.route()
    assert opt.ask(start=4) == opt.route()[-1]


def test_a_rig_that_would_jump_keeps_to_certified_ground_once_it_is_said_to_sweep():
    opt = optimizer(safe_points=[1, 9], budget=4)
    move = travel.way(state_of(opt), None, 9, START)
    assert (move.kind, "state sweeps=True" in move.warning) == (travel.Kind.JUMP, True)
    assert max(drive(opt.revised(sweeps=True), lambda x: 1 - abs(x - 1))) < 2


def test_a_read_back_outside_the_bounds_counts_under_a_tolerance():
    opt = optimizer(safe_points=[0], budget=9)
    with pytest.warns(DeltaSafeWarning, match="outside the bounds"):
        opt.tell(opt.ask() - 0.001, 3)
    assert "a tolerance would cover" in row(opt.result(), "Not used")
    assert "State a tolerance that covers the read-back's error, widen the bounds" in said(opt)
    for cure in ({"tolerance": 0.001}, {"bounds": (-1, 10), "lipschitz": 1}):
        assert not row(opt.revised(**cure).result(), "Not used")
        assert opt.revised(**cure).ask() != 0


# A search that is stuck, or has ended early


def heat(**changes):
    return Limit(**{"at_most": 5, "lipschitz": 1, "noise_bound": 0.01} | changes)


@pytest.mark.parametrize(
    ("stated", "advice", "cure"),
    [
        ({"limit": heat(noise_bound=0.2)}, "from a safe point with more margin", {"start": 4}),
        ({"limit": heat(noise_bound=0.2)}, "so that a smaller noise_bound holds", {"limit": heat()}),
        ({"limit": heat(noise_bound=0.2)}, "relax the limit", {"limit": heat(noise_bound=0.2, at_most=6)}),
        ({"limit": heat(drift=Drift(per_hour=1)), "valid_for": 3600}, "shorten valid_for", {"valid_for": 60}),
        ({"limit": heat(noise_bound=Gaussian(0.12)), "budget": 2}, "repeat the measurement", {"budget": 12}),
        ({"resolution": 0.4}, "use a finer resolution", {"resolution": 0.05}),
    ],
)
def test_a_search_that_is_stuck_moves_once_it_is_changed_as_it_says(stated, advice, cure, still_clock):
    given = {"limit": heat(), "start": 4.8, "budget": 6} | stated
    stuck, cured = line(**given), line(**given | cure)
    assert set(drive(stuck, lambda x: x, lambda x: {"T": x})) == {4.8}
    assert advice in said(stuck)
    assert said(stuck).index("relax") >= said(stuck).index(advice)
    assert len(set(drive(cured, lambda x: x, lambda x: {"T": x}))) > 1


def test_a_finer_accuracy_lets_the_papers_method_move():
    opt = optimizer(strategy="paper", bounds=(0, 1e9), budget=40)
    assert set(drive(opt, hill)) == {4}
    assert "Use a finer accuracy" in said(opt)
    assert set(drive(opt.revised(accuracy=0.01), hill, steps=3)) != {4}


@pytest.mark.parametrize("slope", [1, 0.77, 1 / 3])
def test_the_reading_that_it_asks_for_does_certify_a_step(slope):
    opt = optimizer(budget=1, lipschitz=slope)
    opt.tell(opt.ask(), 0.2)
    needed = float(re.search(r"needs a reading of objective of at least (\S+)", said(opt))[1])
    opt.add_reading(4, needed)
    assert "Readings added since then certify a first step" in said(opt)
    assert not opt.revised(budget=9).done


def test_a_sweeping_rig_under_an_equality_moves_without_sweeps():
    opt = mixer(sweeps=True, constraints=[Linear({"a": 1, "b": 1}, at_least=0.2, at_most=0.2)])
    drive(opt, lambda x: 1 + x["a"])
    assert "or do without sweeps" in said(opt)
    assert max(x["a"] for x in drive(opt.revised(sweeps=False), lambda x: 1 + x["a"])) > 0.15


@pytest.mark.parametrize("cure", [{"budget": 20}, {"budget": 4, "noise_bound": 0.02}])
def test_a_budget_too_small_to_learn_from(cure):
    opt, meter = optimizer(noise_bound="learn", budget=2), noisy(hill, 0.02)
    drive(opt, meter)
    assert "Go on with revised(budget=...), or state the noise_bound" in said(opt)
    assert set(drive(opt.revised(**cure), meter)) != {4}


@pytest.mark.parametrize("cure", [{"budget": 30}, {"budget": 6, "lipschitz": 1}])
def test_a_search_that_has_hardly_moved_while_learning_its_slope(cure):
    opt = optimizer(lipschitz="learn", noise_bound=0.001, budget=2)
    drive(opt, hill)
    assert "hardly moved. Go on with revised(budget=...), or state lipschitz" in said(opt)
    drive(opt := opt.revised(**cure), hill)
    assert "hardly moved" not in said(opt)
    assert opt.result().x > 4.5


def test_a_rig_that_works_again_goes_on_from_the_same_readings():
    opt = optimizer(budget=9)
    opt.tell(opt.ask(), hill(4))
    while not opt.done:
        opt.ask()
        opt.tell_failed("the lamp is off")
    assert "Once the rig works again" in said(opt)
    drive(opt := follow(opt, opt.result()), hill)
    assert opt.result().x == pytest.approx(6, abs=0.5)
