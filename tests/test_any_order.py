"""Every call, in any order, on one knob and on several, in memory and in a file."""

import contextlib
import json
import pickle
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from rigs import exact_rigs

from deltasafe import AssumptionError, DeltaSafeWarning, FinishedError, InputError, from_dict, open_run
from deltasafe.storage.audit import audit

BAD = st.sampled_from([float("nan"), float("inf"), 9.9e37, "1", True, [1, 2]])


class Lab(RuleBasedStateMachine):
    @initialize(rig=exact_rigs(knobs=(0, 0, 2)), paper=st.booleans(), stored=st.booleans())
    def start(self, rig, paper, stored):
        self.rig, self.kept = rig, []
        self.opt = rig.search(budget=12, **({"strategy": "paper"} if paper and not rig.several else {}))
        self.path = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()), "run.db") if stored else None
        if stored:
            self.opt = self.cleanup.enter_context(open_run(self.path, self.opt))

    def __init__(self):
        super().__init__()
        self.cleanup = contextlib.ExitStack()

    def teardown(self):
        self.cleanup.close()

    def ask(self):
        x = self.opt.ask()
        assert self.rig.is_safe(x)
        assert self.rig.on_grid(x)
        assert self.opt.ask() == self.opt.explain().x == x
        return x

    def revise(self, **changes):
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

    @rule(times=st.integers(0, 3), astray=st.booleans())
    def measure(self, times, astray):
        for _ in range(times):
            if self.opt.done:
                with self.refused(FinishedError):
                    self.opt.ask()
                return
            x = self.ask()
            x = self.rig.anywhere() if astray else x
            y, signals = self.rig.measure(x)
            with warnings.catch_warnings(action="ignore" if astray else "error", category=DeltaSafeWarning):
                self.opt.tell(x, y, signals)
            self.kept.append((x, y, signals))
            with self.refused(InputError):
                self.opt.tell(x, y, signals)

    @precondition(lambda self: not self.opt.done)
    @rule(times=st.integers(1, 4), partial=st.booleans())
    def fail(self, times, partial):
        for _ in range(times):
            if not self.opt.done:
                y, _ = self.rig.measure(x := self.ask())
                self.opt.tell_failed("timeout", y=y if partial else None)
                self.kept += [(x, y, {})] * partial

    @precondition(lambda self: not self.opt.done)
    @rule(bad=BAD)
    def bad_input(self, bad):
        y, signals = self.rig.measure(x := self.ask())
        for call in (self.opt.tell, self.opt.add_reading):
            for arguments in ((bad, y, signals), (x, bad, signals), (x, y, {"unknown": 1})):
                with self.refused(InputError):
                    call(*arguments)
        with self.refused(InputError):
            self.revise(noise_bound=bad)

    @rule(whole=st.booleans())
    def earlier_data(self, whole):
        y, signals = self.rig.measure(x := self.rig.anywhere())
        self.opt.add_reading(x, y, signals if whole else None)
        self.kept.append((x, y, signals if whole else {}))

    @precondition(lambda self: self.kept)
    @rule()
    def glitch(self):
        x, y, _ = self.kept[0]
        y += 1e6 * (abs(y) + self.rig.arguments["noise_bound"])
        with pytest.raises(AssumptionError):
            self.opt.add_reading(x, y)
        self.kept.append((x, y, {}))
        self.reload("pickle")
        assert self.opt.result().stop_reason == "violation"
        with self.refused(AssumptionError):
            self.revise(budget=99)
        self.revise(discard=[len(self.kept) - 1])

    @rule(more=st.integers(0, 6), noisier=st.booleans())
    def revision(self, more, noisier):
        noise = self.rig.arguments["noise_bound"] * (1.5 if noisier else 1)
        self.revise(budget=max(len(self.kept) + more, 1), noise_bound=noise)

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
        assert not any(fault for _, fault in audit(self.opt.to_dict()["history"]))
        best = self.opt.result().x
        assert best is None or (self.rig.is_safe(best) and self.rig.on_grid(best))


TestLab = Lab.TestCase
TestLab.settings = settings(stateful_step_count=14)
