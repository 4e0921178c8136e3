"""Time: no unsafe ask and no false alarm on a rig that drifts as fast as it may."""

import math
import pickle
import random
import re
import warnings
from collections import Counter
from datetime import UTC, datetime
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import drive, hill, optimizer, tuner

from deltasafe import (
    AssumptionError,
    DeltaSafeWarning,
    Drift,
    InputError,
    Limit,
    SafeOptimizer,
    SafeTuner,
    UnprovenError,
    open_run,
)
from deltasafe.search.base import state_of
from deltasafe.storage.audit import audit

pytestmark = pytest.mark.usefixtures("unrounded")

HOUR, START = 3600, 1.8e9


class Sinking:
    """A cone of exactly the stated slopes that sinks at exactly the stated rate, but never below its safe point."""

    def __init__(self, seed, knobs, capped, as_limit):
        self.rng = rng = random.Random(seed)
        self.names, self.as_limit = [f"k{k}" for k in range(knobs)] or ["x"], as_limit
        self.height = height = 10 ** rng.uniform(-6, 6)
        self.slopes = {name: height * rng.uniform(1, 4) for name in self.names}
        self.noise, self.floor = height * rng.choice([1e-9, 0.01, 0.05]), height * rng.choice([0, -0.7, 100])
        self.drift = Drift(per_hour=height * rng.choice([0.01, 0.3]), at_most=height * 0.3 if capped else None)
        self.start = {name: rng.uniform(0.3, 0.7) for name in self.names}
        self.valid_for = rng.choice([60, 600.5])

    def shape(self, by_name):
        return dict(by_name) if self.names != ["x"] else by_name["x"]

    def search(self, **changes):
        signal = {"lipschitz": self.shape(self.slopes), "noise_bound": self.noise, "drift": self.drift}
        guard = (
            {"limits": {"heat": Limit(**signal, at_most=-self.floor)}} if self.as_limit else {"threshold": self.floor}
        )
        return (SafeOptimizer if self.names == ["x"] else SafeTuner)(
            bounds=self.shape(dict.fromkeys(self.names, (0, 1))),
            safe_points=[self.shape(self.start)],
            valid_for=self.valid_for,
            **signal | guard | changes,
        )

    def truth(self, x, moment):
        sunk = Fraction(self.drift.per_hour) * (Fraction(moment) - Fraction(START)) / HOUR
        sunk = min(sunk, Fraction(self.drift.at_most or self.height), Fraction(self.height) * 9 / 10)
        x = x if isinstance(x, dict) else {"x": x}
        away = sum(Fraction(self.slopes[n]) * abs(Fraction(x[n]) - Fraction(self.start[n])) for n in x)
        return Fraction(self.floor) + Fraction(self.noise) + Fraction(self.height) - sunk - away

    def room(self, x, moment):
        return self.truth(x, moment) - Fraction(self.noise) - Fraction(self.floor)

    def measure(self, x, moment, luck):
        true = self.truth(x, moment)
        y = float(true + luck * Fraction(self.noise))
        y = math.nextafter(y, float(true)) if abs(Fraction(y) - true) > self.noise else y
        return y, {"heat": -y} if self.as_limit else None


def play(rig, sweeps, budget=14, moves=None):
    """Returns the search, and the least room that any ask had when it expired. `moves` counts routes by kind."""
    opt, rng, now, offset, least = rig.search(budget=budget, sweeps=sweeps), rig.rng, START, 0, math.inf
    while not opt.done:
        event = rng.choice(["plain"] * 5 + ["late", "night", "open", "back", "back while measuring"])
        now += 15 * HOUR * (event == "night")
        offset += rng.choice([1, 5000]) * (event == "back" and bool(opt.readings))
        x = opt.ask(time=now - offset)
        if event == "open":
            opt, now = pickle.loads(pickle.dumps(opt)), now + rng.choice([rig.valid_for / 2, 15 * HOUR])
            x = opt.ask(time=now - offset)
        assert opt.expires >= now - offset + rig.valid_for
        least = min(least, rig.room(x, now + rig.valid_for))
        with warnings.catch_warnings(record=True, action="always") as retreats:
            stops = opt.route(time=now - offset) if sweeps else []
        if not retreats:
            assert all(rig.room(stop, now + rig.valid_for) >= 0 for stop in stops)
        if moves is not None and opt.explain().proofs:
            moves["retreating" if retreats else "proven"] += 1
        took = rig.valid_for * (3 if event == "late" else rng.choice([0, 0.5, 1]))
        early = rng.random() < 0.7 or rig.room(x, now + took) < 0
        reading = rig.measure(x, now, 1) if early else rig.measure(x, now + took, -1)
        now, offset = now + took, offset + 5000 * (event == "back while measuring")
        with warnings.catch_warnings(record=True, action="always") as caught:
            opt.tell(x, *reading, time=now - offset)
        assert ["expired" in str(warning.message) for warning in caught] == [True] * (event == "late")
    result = opt.result(time=now - offset)
    assert rig.room(result.x, now) >= 0
    assert result.y_bounds[0] <= rig.truth(result.x, now) <= result.y_bounds[1]
    assert result.minorant(x) <= rig.truth(x, now) - Fraction(rig.noise)
    return opt, least


@given(st.integers(0, 10**6), st.sampled_from([0, 0, 2]), st.booleans(), st.booleans(), st.booleans())
def test_no_ask_is_unsafe_and_no_alarm_is_false(seed, knobs, capped, as_limit, sweeps):
    opt, least = play(Sinking(seed, knobs, capped, as_limit), sweeps)
    assert least >= 0
    assert (state_of(opt).remaining, opt.result().stop_reason) in [(0, "budget"), (0, "stuck")]
    assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


def test_that_rig_drives_asks_to_within_rounding_of_the_limit():
    """Otherwise the test above could not see a rounding error."""
    rigs = [Sinking(seed, 0, False, False) for seed in range(6)]
    assert min(play(rig, False)[1] / Fraction(rig.height) for rig in rigs) < 1e-13


def test_that_rig_takes_proven_routes_as_well_as_retreats():
    """Otherwise the test above might check no leg."""
    moves = Counter()
    for seed in range(3):
        play(Sinking(seed, 0, False, False), True, moves=moves)
    assert moves["proven"] > moves["retreating"] > 0


def drifting(**changes):
    opt = optimizer(**{"drift": Drift(per_hour=0.125), "valid_for": HOUR, "budget": 20} | changes)
    opt.tell(opt.ask(time=START), 2.25, time=START + 60)
    return opt


def test_a_reading_ages_from_its_ask():
    opt = drifting()
    assert opt.result(time=START + 8 * HOUR).safe_intervals == ((3, 5),)
    assert opt.result(time=START + 8 * HOUR).minorant(4) == pytest.approx(1)
    assert opt.result(time=datetime.fromtimestamp(START + 8 * HOUR, UTC)).safe_intervals == ((3, 5),)
    late = opt.result(time=START + 99 * HOUR)
    assert (late.x, late.safe_intervals) == (4, ((4, 4),))
    assert pickle.loads(pickle.dumps(late)) == late
    assert drifting(drift=Drift(per_hour=0.125, at_most=0.5)).result(time=2e9).safe_intervals == ((2.5, 5.5),)


def test_yesterdays_ask_is_never_handed_out_on_yesterdays_proof():
    opt = drifting()
    x = opt.ask(time=START + HOUR)
    assert (abs(x - 4) <= 1.75, x != 4, opt.expires, opt.explain().expires) == (True, True, *[START + 2 * HOUR] * 2)
    assert "until 2027-01-15 10:00:00 UTC" in str(opt.explain())
    with pytest.raises(UnprovenError, match="ask"):
        opt.route(time=START + 20 * HOUR)
    assert pickle.loads(pickle.dumps(opt)).ask(time=START + 20 * HOUR) == 4


def test_a_reading_for_a_replaced_ask_is_as_old_as_that_ask():
    opt = drifting()
    x = opt.ask(time=START + HOUR)
    opt.ask(time=START + 20 * HOUR)
    with pytest.warns(DeltaSafeWarning, match="not certified"):
        opt.tell(x, 1.25, time=START + 20 * HOUR)
    assert opt.result(time=START + 20 * HOUR).safe_intervals == ((4, 4),)


def test_after_the_clock_steps_back_readings_go_on_ageing():
    opt = drifting()
    opt.ask(time=START + 4 * HOUR)
    assert opt.result(time=START - 99).safe_intervals == ((2.5, 5.5),)
    opt.ask(time=START - 10 * HOUR)
    assert opt.result(time=START - 6 * HOUR).safe_intervals == ((3, 5),)


def test_earlier_data_count_at_their_own_age():
    opt = optimizer(drift=Drift(per_hour=0.125))
    opt.add_reading(8, 2.25, time=START - 8 * HOUR)
    assert opt.result(time=START).safe_intervals == ((4, 4), (7, 9))
    assert opt.readings[0].time == START - 8 * HOUR


@pytest.mark.parametrize(
    ("time", "cause"), [(datetime(2027, 1, 1), "time zone"), (1.8e12, "POSIX seconds"), ("1", "text")]
)
def test_a_doubtful_time_is_refused(time, cause):
    with pytest.raises(InputError, match=cause):
        drifting().ask(time=time)


def test_without_drift_the_clock_never_changes_an_ask():
    opt, times, asks = optimizer(budget=12), random.Random(0), []
    while not opt.done:
        asks.append(x := opt.ask(time=times.uniform(0, 2e9)))
        opt.tell(x, hill(x), time=times.uniform(0, 2e9))
    assert (asks, opt.expires) == (drive(optimizer(budget=12), hill), None)


def test_a_sweeping_rig_retreats_from_expired_ground_and_is_told():
    opt, came = drifting(sweeps=True, max_step=0.5), [4]
    for step in range(1, 5):
        x = opt.ask(time=START + 60 * step)
        came += opt.route(time=START + 60 * step)
        opt.tell(x, 2.25, time=START + 60 * step)
    assert (x != 4, opt.ask(time=START + 99 * HOUR)) == (True, 4)
    with pytest.warns(DeltaSafeWarning, match="no longer proven"):
        stops = opt.route(time=START + 99 * HOUR)
    assert stops[-1] == 4
    assert set(stops) <= set(came)


def test_an_alarm_between_an_old_and_a_new_reading_names_the_least_drift():
    opt = optimizer()
    opt.add_reading(4, 3, time=START)
    with pytest.raises(AssumptionError, match=r"drift is a likely cause.*Drift\(per_hour=0.075\)") as caught:
        opt.add_reading(4, 2, time=START + 10 * HOUR)
    call = re.search(r"If the rig drifts: (.*)\.\n", str(caught.value))[1]
    assert not eval(f"opt.{call}", {"opt": opt, "Drift": Drift}).done
    opt = optimizer()
    opt.add_reading(4, 3, time=START)
    with pytest.raises(AssumptionError) as caught:
        opt.add_reading(4, 2, time=START + 60)
    assert "drift" not in str(caught.value).lower()


def test_resuming_after_a_long_pause_warns_once_and_changes_nothing(folder):
    with open_run("run.db", twin := optimizer()) as run:
        for minute in range(4):
            for opt in (run, twin):
                opt.tell(x := opt.ask(time=START + 60 * minute), hill(x), time=START + 60 * minute + 50)
    with open_run("run.db") as run:
        with pytest.warns(DeltaSafeWarning, match="rested for 14.9 hours"):
            assert run.ask(time=START + 15 * HOUR) == twin.ask()
        run.ask(time=START + 15 * HOUR)
    with open_run("run.db") as run:
        run.ask(time=START + 15 * HOUR)


def in_a_room(**changes):
    given = {"bounds": {"a": (0, 10), "room": (10, 40)}, "safe_points": [{"a": 4, "room": (15, 30)}]}
    return tuner(**given | {"lipschitz": {"a": 1, "room": 0.1}} | changes)


@pytest.mark.parametrize("sweeps", [False, True])
def test_a_context_variable_is_given_and_the_search_chooses_the_rest(sweeps):
    opt, rng = in_a_room(budget=15, sweeps=sweeps), random.Random(0)
    while not opt.done:
        x = opt.ask(fixed={"room": (room := rng.uniform(18, 24))})
        assert x["room"] == room
        opt.tell(x, hill(x["a"] - (room - 20) / 10))
    assert opt.result(fixed={"room": 23}).x == {"a": pytest.approx(6.3, abs=0.5), "room": 23}
    assert opt.result().x["room"] == room


def test_a_reading_under_other_values_counts_at_its_distance():
    opt = in_a_room()
    opt.tell(opt.ask(fixed={"room": 30}), 0.75)
    assert abs(opt.ask(fixed={"room": 34})["a"] - 4) <= 0.1
    before = opt.to_dict()
    for call in (opt.ask, opt.result):
        with pytest.raises(UnprovenError, match="room = 36"):
            call(fixed={"room": 36})
    assert opt.to_dict() == before
    assert opt.ask(fixed={"room": 15}) == {"a": 4, "room": 15} == opt.ask()


@pytest.mark.parametrize(
    ("fixed", "cause"), [({"rom": 20}, "Did you mean 'room'"), ({"room": 41}, "within the bounds")]
)
def test_bad_fixed_values_are_refused(fixed, cause):
    with pytest.raises(InputError, match=cause):
        in_a_room().ask(fixed=fixed)
