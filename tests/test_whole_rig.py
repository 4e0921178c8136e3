"""A sweeping rig, played as people run one, against an oracle that knows where it is and what is true there."""

import pickle
import random
import warnings

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from deltasafe import (
    AssumptionError,
    DeltaSafeWarning,
    Drift,
    Gaussian,
    Learn,
    Limit,
    Linear,
    SafeOptimizer,
    SafeTuner,
    Slopes,
    UnprovenError,
)
from deltasafe.storage.audit import audit

HOUR, CAP, NOISE, BUDGET = 3600, 9, 0.02, 24
SLOPES = {"u": 1, "v": 0.5, "room": 0.5}
BOUNDS = {"u": (0, 10), "v": (0, 10), "room": (10, 30)}
HOME = {"u": 2, "v": 2, "room": (16, 24)}
OTHER_HOME = HOME | {"u": 2.75}
SIGNED = Slopes({"u": (0.5, 1), "v": (0, 0.5), "room": (0.25, 0.5)})
FEATURES = ["signs", "gaussian", "unbounded", "resolution", "two homes", "constraint", "learning"]


class Rig(RuleBasedStateMachine):
    @initialize(
        knobs=st.sampled_from([["u"], ["u", "v"], ["u", "room"], ["u", "v", "room"]]),
        drifts=st.booleans(),
        miss=st.sampled_from([0, 0.01]),
        max_step=st.sampled_from([None, 0.8]),
        goal=st.sampled_from([None, 4, 7]),
        features=st.sets(st.sampled_from(FEATURES)),
        seed=st.integers(0, 99),
    )
    def start(self, knobs, drifts, miss, max_step, goal, features, seed):
        self.knobs, self.drifts, self.miss, self.goal, self.rng = knobs, drifts, miss, goal, random.Random(seed)
        self.now, self.warming, self.room, self.held, self.failures = 1.8e9, 0, 20, {}, 0
        self.at, self.came = self.home(), []
        self.features, self.homes = features, [HOME, OTHER_HOME] if "two homes" in features else [HOME]
        slopes, noise = self.shape(SLOPES), Gaussian(NOISE) if "gaussian" in features else NOISE
        given = {} if "unbounded" in features and goal is None else {"noise_bound": noise}
        if "unbounded" not in features:
            given["lipschitz"] = slopes
        if "resolution" in features:
            given["resolution"] = self.shape({"u": 0.05, "v": 0.25, "room": None})
        self.most = 9 if "constraint" in features and "v" in knobs else 99
        if self.most < 99:
            given["constraints"] = [Linear({"u": 1, "v": 1}, at_most=self.most)]
        if "signs" in features:
            slopes = Slopes(self.shape(SIGNED.ranges))
        elif "learning" in features:
            slopes = Learn(at_least=slopes)
        heat = Limit(lipschitz=slopes, noise_bound=noise, at_most=CAP, drift=Drift(per_hour=0.2) if drifts else None)
        self.opt = (SafeOptimizer if knobs == ["u"] else SafeTuner)(
            bounds=self.shape(BOUNDS),
            safe_points=[self.shape(home) for home in self.homes],
            limits={"heat": heat},
            budget=BUDGET,
            goal=goal,
            sweeps=True,
            tolerance=self.shape(dict.fromkeys(BOUNDS, miss)),
            max_step=self.shape({"u": max_step, "v": None, "room": None}),
            **given,
        )

    def shape(self, by_name):
        return by_name["u"] if self.knobs == ["u"] else {knob: by_name[knob] for knob in self.knobs}

    def named(self, x):
        return {"v": 2, "room": 20} | (x if isinstance(x, dict) else {"u": x})

    def home(self):
        return HOME | {"room": self.room}

    def is_home(self):
        return self.at in [home | {"room": self.room} for home in self.homes]

    def value(self, x):
        return x["u"] - abs(x["v"] - 4) / 2

    def heat(self, x):
        return x["u"] + x["v"] / 2 + (x["room"] - 20) / 2 + self.warming

    def read_back(self):
        return self.shape({knob: x + self.rng.uniform(-0.9, 0.9) * self.miss for knob, x in self.at.items()})

    def fixed(self):
        return None if self.knobs == ["u"] else self.held | ({"room": self.room} if "room" in self.knobs else {})

    def route(self, start, end):
        with warnings.catch_warnings(record=True, action="always") as caught:
            stops = self.opt.route(start, end, time=self.now)
        assert all("retreats" in str(warning.message) for warning in caught)
        return [self.named(stop) for stop in stops], not caught

    def is_on_the_way_that_it_came(self, a, b):
        free = [knob for knob in self.knobs if knob not in (self.fixed() or {})]
        slack = 2 * self.miss
        return any(
            all(min(p[k], q[k]) - slack <= x[k] <= max(p[k], q[k]) + slack for k in free for x in (a, b))
            for p, q in self.came
        )

    def follow(self, end):
        """Take the route, and hold each leg against the planner's promises."""
        stops, proven = self.route(None, end)
        assert proven or not self.is_home()
        there = {
            knob: value for knob, value in (self.fixed() or {}).items() if self.at[knob] == value == stops[-1][knob]
        }
        for stop in stops:
            assert all(stop[knob] == value for knob, value in there.items())
            if proven:
                corner = {knob: max(self.at[knob], stop[knob]) + self.miss * (knob in self.knobs) for knob in stop}
                assert self.heat(corner) + (0 if "gaussian" in self.features else NOISE) <= CAP + 1e-9
                assert corner["u"] + corner["v"] <= self.most + 1e-9
                self.came.append((self.at, stop))
            else:
                assert self.is_on_the_way_that_it_came(self.at, stop)
                proven = self.route(self.shape(stop), self.shape(stops[-1]))[1]
            self.at = stop
        assert proven

    def ask(self):
        """Each error's advice must work: first free the knobs, and then bring the rig to a safe point."""
        try:
            x = self.opt.ask(time=self.now, fixed=self.fixed(), start=self.read_back())
        except UnprovenError:
            assert self.held
            self.held = {}
            x = self.opt.ask(time=self.now, fixed=self.fixed(), start=self.read_back())
        self.follow(None)
        assert self.at == self.named(x)
        return x

    def wait(self, seconds):
        self.now += seconds
        self.warming = min(self.warming + 0.2 * seconds / HOUR, 3) if self.drifts else 0

    @rule(times=st.integers(1, 6))
    def measure(self, times):
        for _ in range(times):
            if self.opt.done:
                return
            self.ask()
            self.wait(30)
            noise = self.rng.uniform(-0.99, 0.99) * NOISE
            self.opt.tell(
                self.read_back(), self.value(self.at) + noise, {"heat": self.heat(self.at) - noise}, time=self.now
            )
            self.failures = 0
            if self.opt.done:
                self.check_the_reason()

    @rule(times=st.integers(1, 4))
    def fail(self, times):
        for _ in range(times):
            if self.opt.done:
                return
            self.ask()
            self.opt.tell_failed("no reply", time=self.now)
            self.failures += 1
            if self.opt.done:
                self.check_the_reason()

    @precondition(lambda self: not self.opt.done and not self.miss)
    @rule(by=st.sampled_from([-0.003, 0.003]), told=st.booleans())
    def miss_with_no_tolerance_stated(self, by, told):
        self.ask()
        sent, self.at = self.at, self.at | {"u": self.at["u"] + by}
        self.came.append((sent, self.at))
        if told:
            with warnings.catch_warnings(action="ignore", category=DeltaSafeWarning):
                self.opt.tell(self.read_back(), self.value(self.at), {"heat": self.heat(self.at)}, time=self.now)
            self.failures = 0
        if not self.opt.done:
            try:
                self.ask()
            except UnprovenError as error:
                assert "bring it back there yourself" in str(error)  # noqa: PT017
                self.at = sent
                self.ask()

    def check_the_reason(self):
        result = self.opt.result(time=self.now)
        match result.stop_reason:
            case "goal":
                assert self.value(self.named(result.x)) >= result.y_bounds[0] >= self.goal
            case "budget":
                assert result.measurements >= BUDGET
            case "failures":
                assert self.failures
            case "converged":
                assert not self.drifts
                assert not self.fixed()
            case reason:
                raise AssertionError(f"This rig is neither stuck nor wrongly described, but ended as {reason}.")

    @precondition(lambda self: not self.opt.done)
    @rule()
    def go_to_the_ask_and_wait_there(self):
        self.ask()

    @rule()
    def rest_overnight(self):
        self.wait(15 * HOUR)

    @precondition(lambda self: "room" in self.knobs)
    @rule(change=st.sampled_from([-0.7, 0.005, 0.2, 0.9]))
    def change_the_room(self, change):
        self.room = min(max(self.room + change, 16), 24)
        self.at = self.at | {"room": self.room}

    @precondition(lambda self: "v" in self.knobs)
    @rule(by=st.sampled_from([None, 0, 0.5, 7]))
    def hold_a_knob(self, by):
        self.held = {} if by is None else {"v": min(self.at["v"] + by, 10)}

    @precondition(lambda self: not self.opt.done)
    @rule(retreat=st.booleans())
    def park(self, retreat):
        self.held = {}
        self.ask()
        if retreat:
            self.retreat()
        else:
            self.opt.ask(time=self.now, fixed=self.fixed(), start=self.read_back())
            try:
                self.follow(self.shape(self.home()))
            except UnprovenError:  # no proven way joins the two, and the rig came from the other one
                assert OTHER_HOME in self.homes
                self.follow(self.shape(OTHER_HOME | {"room": self.room}))
        assert self.is_home()

    def retreat(self):
        for stop in map(self.named, self.opt.retreat(self.read_back())):
            assert self.is_on_the_way_that_it_came(self.at, stop)
            assert abs(stop["room"] - self.room) <= self.miss
            self.at = stop | {"room": self.room}

    @precondition(lambda self: not self.opt.done)
    @rule()
    def retreat_from_a_false_reading_and_mend_it(self):
        self.held = {}
        self.ask()
        with pytest.raises(AssumptionError, match="A LIMIT WAS CROSSED") as caught:
            self.opt.tell(self.read_back(), self.value(self.at), {"heat": 500}, time=self.now)
        heat, self.failures = self.heat(self.at), 0
        if "retreat()" not in str(caught.value):  # the way that it came leads to no safe point that still stands
            assert caught.value.fallback is None or len(self.homes) > 1
        else:
            self.retreat()
            assert self.is_home()
        self.opt.correct(len(self.opt.readings) - 1, signals={"heat": heat})

    @precondition(lambda self: self.opt.done)
    @rule()
    def go_on(self):
        self.opt, self.goal = self.opt.revised(goal=None, budget=len(self.opt.readings) + BUDGET), None

    @rule()
    def resume_from_a_pickle(self):
        result = self.opt.result(time=self.now)
        self.opt, loaded = pickle.loads(pickle.dumps((self.opt, result)))
        assert loaded == result

    @invariant()
    def the_audit_agrees(self):
        assert [fault for _, fault in audit(self.opt.to_dict()["history"]) if fault] == []


TestRig = Rig.TestCase
TestRig.settings = settings(stateful_step_count=14)
