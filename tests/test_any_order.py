"""Every call and argument, in any order, on one knob and on several, in memory and in a file."""

import contextlib
import itertools
import json
import pickle
import tempfile
import warnings
from pathlib import Path

import attrs
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from rigs import ExactRig, exact_rigs

from deltasafe import (
    AssumptionError,
    DeltaSafeWarning,
    Drift,
    FinishedError,
    Gaussian,
    InputError,
    Learn,
    Linear,
    Slopes,
    UnprovenError,
    export_csv,
    from_dict,
    import_csv,
    open_run,
)
from deltasafe.search import arguments
from deltasafe.search.base import state_of
from deltasafe.storage.audit import audit

BAD = st.sampled_from([float("nan"), float("inf"), 9.9e37, "1", True, [1, 2]])
FEATURES = ["sweeps", "max_step", "tolerance", "constraints", "drift", "learn L", "learn δ", "goal", "range", "units"]
FEATURES += ["slopes", "gaussian", "unbounded"]
SOME_FEATURES = st.lists(st.sampled_from(FEATURES), min_size=2)
MODERN = SOME_FEATURES.map(lambda features: ["slopes", "gaussian", "tolerance", *features])
DOUBTS = "is smaller now", "was stated within", "objective's alone", "only labels"


def options(rig, features):
    """The rig stands still and misses only as stated, so each of these is true of it. So are the learnt floors."""
    given, objective, widths = dict(rig.arguments), rig.signals["objective"], rig.widths
    height = abs(rig.arguments["lipschitz"][rig.names[0]] if rig.several else given["lipschitz"]) * widths[rig.names[0]]

    def shares(share):
        return rig.shape({name: share * width for name, width in widths.items()})

    def floor(name, value):
        return Learn(at_least=value) if name in features else value

    def slopes(name, bound):
        if name in features or "slopes" not in features:
            return floor(name, bound)
        return Slopes(rig.shape({knob: (-slope, 2 * slope) for knob, slope in rig.named(bound).items()}))

    def noise(name, bound):
        if name in features or "gaussian" not in features:
            return floor(name, bound)
        return Gaussian(3 * bound)  # this rig's noise may never average out, and 60 repeats still allow for that

    around = {n: (max(x - widths[n] / 1000, rig.bounds[n][0]), x) for n, x in rig.start.items()}
    given |= {
        "sweeps": "sweeps" in features,
        "max_step": shares(0.1) if "max_step" in features else None,
        "tolerance": shares(0.0005 * ("tolerance" in features)),
        "drift": Drift(per_hour=height / 50) if "drift" in features else None,
        "lipschitz": slopes("learn L", given["lipschitz"]),
        "noise_bound": noise("learn δ", given["noise_bound"]),
        "goal": objective["tips"][0][1] * objective["sign"] if "goal" in features else None,
        "safe_points": [rig.shape(around if "range" in features else rig.start)],
        "units": {"objective": "µW"} if "units" in features else {},
    }
    given["limits"] = {
        name: attrs.evolve(
            limit,
            lipschitz=slopes("learn δ", limit.lipschitz),
            noise_bound=noise(None, limit.noise_bound),
            drift=Drift(per_hour=0) if "drift" in features else None,
        )
        for name, limit in given["limits"].items()
    }
    if "unbounded" in features and given["threshold"] is None:
        given["lipschitz"] = None
        if given["goal"] is None:
            given["noise_bound"] = None
    if rig.several:
        weights = {name: 1 / width for name, width in widths.items()}
        level = sum(weights[name] * x for name, x in rig.start.items()) + 0.05
        given["constraints"] = [Linear(weights, at_most=level)] * ("constraints" in features)
    return given


def restated(rig, argument):
    """What changes when the user puts the rig to another use. The rig's own idea of what is safe follows."""
    rng, objective, given = rig.rng, rig.signals["objective"], rig.arguments
    if argument == "bounds":
        for name, x in rig.start.items():
            rig.bounds[name] = tuple(x + way * rig.widths[name] * rng.uniform(0.05, 0.8) for way in (-1, 1))
            if name in rig.scale:
                rig.bounds[name] = max(rig.bounds[name][0], x / 1000), rig.bounds[name][1]
        changes = {"bounds": rig.shape(rig.bounds)}
    elif argument == "scale":
        rig.scale = {name: "log" for name, (low, _) in rig.bounds.items() if low > 0 and name not in rig.scale}
        changes = {"scale": rig.shape({name: rig.scale.get(name, "linear") for name in rig.names})}
    elif argument == "resolution":
        rig.resolution = {}
        changes = {"resolution": None}
    elif argument == "limits":
        limits = {}
        for name, limit in given["limits"].items():
            signal = rig.signals[name]
            levels = {side: rig.level(signal, side) for side in ("at_least", "at_most") if signal[side] is not None}
            signal |= levels
            limits[name] = attrs.evolve(limit, **levels)
        changes = {"limits": limits}
    else:
        flipped = "minimize" if given["direction"] == "maximize" else "maximize"
        direction = flipped if argument == "direction" else given["direction"]
        side = "at_least" if direction == "maximize" else "at_most"
        objective |= {"at_least": None, "at_most": None, side: rig.level(objective, side)}
        changes = {"direction": direction, "threshold": objective[side]}
    given |= changes
    return changes.keys()


class Lab(RuleBasedStateMachine):
    @initialize(
        rig=exact_rigs(knobs=(0, 2)),
        features=st.one_of(st.just(["paper"]), st.just([]), SOME_FEATURES, SOME_FEATURES, MODERN, MODERN),
        stored=st.booleans(),
    )
    def start(self, rig, features, stored):
        self.rig, self.kept, self.time, self.fixed = rig, [], 1.8e9, None
        self.features = features
        self.landings = {}  # by reading: where the knobs were, if it was told at the ask instead
        self.paper = features == ["paper"] and not rig.several
        self.opt = rig.search(**options(rig, features), budget=16, **({"strategy": "paper"} if self.paper else {}))
        self.folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.path = self.folder / "run.db" if stored else None
        if stored:
            self.opt = self.cleanup.enter_context(open_run(self.path, self.opt))

    def __init__(self):
        super().__init__()
        self.cleanup = contextlib.ExitStack()

    def teardown(self):
        self.cleanup.close()

    @property
    def problem(self):
        return state_of(self.opt).problem

    @contextlib.contextmanager
    def warning_of(self, *causes):
        with warnings.catch_warnings(record=True, action="always", category=DeltaSafeWarning) as caught:
            yield caught
        assert all(any(cause in str(warning.message) for cause in causes) for warning in caught)

    def ask(self):
        """None if the search is done. Where nothing can be asked for, the rig goes back to its safe point."""
        if self.opt.done:
            with self.refused(FinishedError):
                self.opt.ask()
            return None
        given = {"time": self.time, "fixed": self.fixed}
        with self.warning_of("has rested"):
            try:
                x = self.opt.ask(**given)
            except UnprovenError:
                assert self.fixed or self.problem.limits_steps
                if self.rig.shape(self.rig.start) in map(
                    self.problem.naming.setting, state_of(self.opt).setbacks.given_up
                ):
                    return None
                self.fixed = given["fixed"] = None
                x = self.opt.ask(start=self.rig.shape(self.rig.start), **given)
        assert self.rig.is_safe(x)
        assert self.rig.on_grid(x)
        assert self.opt.ask(**given) == self.opt.explain().x == x
        assert all(x[name] == value for name, value in (self.fixed or {}).items())
        self.travel(None)
        return x

    def travel(self, end):
        state = state_of(self.opt)
        with self.warning_of("retreats") as retreats:
            try:
                stops = self.opt.route(end=end, time=self.time)
            except UnprovenError:
                ask = state.open_ask
                assert end or not self.problem.sweeps or state.position not in (ask.start, ask.point)
                return
        for a, b in itertools.pairwise(map(self.rig.named, [self.problem.naming.setting(state.position), *stops])):
            corners = itertools.product(*({a[name], b[name]} for name in a))
            assert retreats or all(self.rig.is_safe(self.rig.shape(dict(zip(a, c, strict=True)))) for c in corners)

    def land(self, x):
        """Where the knobs come to rest: anywhere within their tolerance, which must be safe too."""
        at = {}
        for knob in self.problem.knobs:
            missed = self.rig.named(x)[knob.name] + self.rig.rng.choice([-0.9, 0.9]) * knob.tolerance
            at[knob.name] = min(max(missed, knob.low), knob.high)
        assert self.rig.is_safe(self.rig.shape(at))
        return self.rig.shape(at)

    def revise(self, **changes):
        if "tolerance" in changes:  # as the warning says: it may not be true of these
            changes["discard"], self.landings = list(self.landings), {}
        with self.warning_of("budget", *DOUBTS):
            if self.path:
                self.opt.revise(**changes)
            else:
                self.opt = self.opt.revised(**changes)

    @contextlib.contextmanager
    def refused(self, error):
        before = self.opt.to_dict()
        with pytest.raises(error):
            yield
        assert self.opt.to_dict() == before

    @rule(times=st.integers(1, 7), astray=st.sampled_from([False, False, True]), reads_back=st.booleans())
    def measure(self, times, astray, reads_back):
        for _ in range(times):
            if (x := self.ask()) is None:
                return
            elsewhere = self.rig.anywhere()
            strays = astray and (self.rig.is_safe(elsewhere) or not self.problem.learns)
            at = elsewhere if strays else self.land(x)
            x = at if strays or reads_back else x
            if x != at:
                self.landings[len(self.kept)] = at
            y, signals = self.rig.measure(at)
            self.time += 60
            with self.warning_of(*["The rig measured at"] * astray):
                self.opt.tell(x, y, signals, time=self.time)
            self.kept.append((x, y, signals))
            with self.refused(InputError):
                self.opt.tell(x, y, signals)

    @rule(times=st.integers(1, 4), partial=st.booleans(), give_up=st.booleans())
    def fail(self, times, partial, give_up):
        for _ in range(times):
            if (x := self.ask()) is not None:
                y, _ = self.rig.measure(x)
                self.opt.tell_failed("timeout", y=y if partial else None, give_up=give_up, time=self.time)
                self.kept += [(x, y, {})] * partial

    @rule(seconds=st.sampled_from([1, 500, 5e4, 1e6, -5000]))
    def wait(self, seconds):
        self.time += seconds

    @precondition(lambda self: self.rig.several)
    @rule(hold=st.booleans())
    def hold_a_knob(self, hold):
        (low, high), on_grid = self.rig.bounds["k0"], (r.x for r in self.opt.readings if self.rig.on_grid(r.x))
        value = self.rig.rng.choice([x["k0"] for x in (self.rig.start, *on_grid) if low <= x["k0"] <= high])
        self.fixed = {"k0": value} if hold else None

    @precondition(lambda self: not self.opt.done)
    @rule()
    def park(self):
        with contextlib.suppress(UnprovenError):
            assert self.rig.is_safe(self.opt.retreat()[-1])
        with contextlib.suppress(UnprovenError, FinishedError), self.warning_of("has rested"):
            self.opt.ask(start=self.rig.shape(self.rig.start), time=self.time)

    @precondition(lambda self: not self.opt.done and not self.fixed)
    @rule()
    def read_back_at_the_recommendation(self):
        if (best := self.opt.result(time=self.time, fixed={} if self.rig.several else None).x) is None:
            return
        with self.warning_of("has rested"):
            x = self.opt.ask(start=self.land(best), time=self.time, fixed={} if self.rig.several else None)
        assert self.rig.is_safe(x)
        self.travel(None)

    @precondition(lambda self: self.counted())
    @rule(what=st.sampled_from(["x", "y", "all"]))
    def correction(self, what):
        """A value is measured again, or a setting is mended to its read-back."""
        told_at_the_ask = [reading for reading in self.counted() if reading.index in self.landings]
        old = self.rig.rng.choice(told_at_the_ask or self.counted())
        at = self.landings.get(old.index, old.x)
        y, signals = self.rig.measure(at)
        mended = {"x": {"x": at}, "y": {"y": y}, "all": {"x": at, "y": y, "signals": signals}}[what]
        self.opt.correct(old.index, **mended)
        x, y, signals = ({"x": old.x, "y": old.y, "signals": old.signals} | mended).values()
        if x != at:
            self.landings[len(self.kept)] = at
        self.kept.append((x, y, signals))

    def counted(self):
        return [reading for reading in self.opt.readings if not reading.discarded]

    @rule()
    def import_twice(self):
        """A table with two columns for the objective comes in by each, and then the search's own export."""
        y, signals = self.rig.measure(x := self.rig.anywhere())
        other, _ = self.rig.measure(x)
        cells, path = {**self.rig.named(x), "first": y, "second": other, **signals}, self.folder / "scan.csv"
        path.write_text(f"{','.join(cells)}\n{','.join(map(repr, cells.values()))}\n")
        with warnings.catch_warnings(action="ignore", category=DeltaSafeWarning):
            for column in ("first", "second", "first"):
                import_csv(self.opt, path, y=column, decimal=".")
            export_csv(self.opt, path := self.folder / f"export{len(self.kept)}.csv")
            assert import_csv(self.opt, path) == 0
        self.kept += [(x, y, signals)] + [(x, other, {})] * (other != y)

    @rule(bad=BAD)
    def bad_input(self, bad):
        if (x := self.ask()) is None:
            return
        y, signals = self.rig.measure(x)
        for call in (self.opt.tell, self.opt.add_reading):
            for reading in ((bad, y, signals), (x, bad, signals), (x, y, {"unknown": 1})):
                with self.refused(InputError):
                    call(*reading)
        for call, given in ((self.revise, "noise_bound"), (self.opt.ask, "time"), (self.opt.route, "end")):
            with self.refused(InputError):
                call(**{given: bad})

    @rule(whole=st.booleans(), age=st.sampled_from([0, 1e5]))
    def earlier_data(self, whole, age):
        y, signals = self.rig.measure(x := self.rig.anywhere())
        self.opt.add_reading(x, y, signals if whole else None, time=self.time - age)
        self.kept.append((x, y, signals if whole else {}))

    @precondition(lambda self: not self.problem.objective.learns and not self.problem.drifts)
    @precondition(lambda self: not self.problem.objective.is_unbounded)
    @precondition(lambda self: len(state_of(self.opt).evidence.x))
    @rule(mend=st.booleans())
    def glitch(self, mend):
        first = state_of(self.opt).evidence.reading(0)
        x, y = first.x, self.rig.measure(first.x)[0]
        wrong = y + self.problem.sign * 1e6 * (abs(y) + self.rig.arguments["noise_bound"])
        with pytest.raises(AssumptionError):
            self.opt.add_reading(x, wrong, time=self.time)
        self.kept.append((x, wrong, {}))
        self.reload("pickle")
        assert "assumption is wrong" in str(self.opt.result())
        with self.refused(AssumptionError):
            self.revise(budget=99)
        with self.refused(UnprovenError):
            self.opt.route(end=self.rig.shape(self.rig.start))
        if mend:
            self.opt.correct(len(self.kept) - 1, y=y)
            self.kept.append((x, y, {}))
        else:
            self.revise(discard=[len(self.kept) - 1])

    @rule(more=st.integers(0, 9), features=st.none() | st.lists(st.sampled_from(FEATURES)))
    def revision(self, more, features):
        changes = {}
        if features is not None and not self.paper:
            changes, self.features = options(self.rig, features), features
        self.revise(**changes, budget=max(len(self.kept) + more, 1))

    @rule(names=st.lists(st.sampled_from(list(arguments.ALL)), min_size=1, max_size=4))
    def revise_one_by_one(self, names):
        for name in names:
            self.revise(**self.another(name))

    def another(self, name):
        """Another true value of one argument, and whatever must be given with it."""
        rig, rng = self.rig, self.rig.rng
        if name in ("bounds", "scale", "resolution", "limits", "threshold", "direction"):
            self.fixed, changed = None, {*restated(rig, name), "safe_points"}
            if "threshold" in changed and self.problem.objective.is_unbounded:
                changed |= {"lipschitz", "noise_bound"}
            return {key: value for key, value in options(rig, self.features).items() if key in changed}
        if name == "budget":
            return {"budget": len(self.kept) + 9}
        if name == "model_calls":
            return {"model_calls": rng.choice([1, 12])}
        if name == "model" and not self.paper:
            return {"model": lambda x: rng.random(), "model_calls": 12}
        if name == "valid_for":
            return {"valid_for": rng.choice([100, 5000])}
        if name in ("strategy", "accuracy") and not rig.several:
            low, high = rig.bounds["x"]
            if name == "accuracy":
                return {"accuracy": (high - low) / rng.choice([100, 10_000])}
            self.paper, self.features = not self.paper, []
            return options(rig, []) | {"strategy": "paper" if self.paper else "guided", "model": None}
        if self.paper or name not in options(rig, []):
            return {}
        toggled = {"lipschitz": "slopes", "noise_bound": "gaussian", "safe_points": "range"}.get(name, name)
        self.features = sorted({*self.features} ^ {toggled})
        changed = {name, "lipschitz", "noise_bound"} if "unbounded" in self.features else {name}
        return {key: value for key, value in options(rig, self.features).items() if key in changed}

    @rule(way=st.sampled_from(["pickle", "json"]))
    def reload(self, way):
        before = self.opt.to_dict()
        if self.path:
            self.opt = self.cleanup.enter_context(open_run(self.path))
        else:
            text = json.dumps(before, sort_keys=True, allow_nan=False)
            self.opt = pickle.loads(pickle.dumps(self.opt)) if way == "pickle" else from_dict(json.loads(text))
        assert self.opt.to_dict() == before

    @invariant()
    def nothing_is_lost_and_all_is_proven(self):
        assert [(r.index, (r.x, r.y, r.signals)) for r in self.opt.readings] == list(enumerate(self.kept))
        assert [fault for _, fault in audit(self.opt.to_dict()["history"]) if fault] == []
        result = self.opt.result(time=self.time)
        assert result.proven == (not self.problem.learns)
        if self.problem.learns:
            assert "proven" not in str(result).lower()
        if result.x is not None:
            assert self.rig.is_safe(result.x)
            assert self.rig.on_grid(result.x)
            self.travel(result.x)


TestLab = Lab.TestCase
TestLab.settings = settings(stateful_step_count=12)


@pytest.mark.parametrize("knobs", [0, 2])
def test_each_argument_is_revised_between_measurements_under_slopes_and_gaussian_noise(knobs):
    """The machine draws too few steps to be sure of reaching them all."""
    lab, revised = Lab(), set()
    with lab.cleanup:
        lab.start(ExactRig(3, knobs, limits=1, stepped=True), ["slopes", "gaussian", "tolerance"], stored=False)
        lab.measure(2, astray=False, reads_back=True)
        lab.measure(2, astray=False, reads_back=False)
        lab.correction("x")
        lab.read_back_at_the_recommendation()
        lab.import_twice()
        for name in sorted(arguments.ALL, key=lambda name: (name == "strategy", name == "goal")):  # these end the rest
            changes = lab.another(name)
            lab.revise(**changes | {"budget": len(lab.kept) + 5})
            lab.measure(1, astray=False, reads_back=False)
            revised |= changes.keys() & {name}
        lab.nothing_is_lost_and_all_is_proven()
    assert lab.opt.result().measurements >= len(arguments.ALL)
    assert arguments.ALL.keys() - revised == ({"strategy", "accuracy"} if knobs else {"constraints"})
