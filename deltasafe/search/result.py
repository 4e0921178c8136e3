"""What a search has found so far, and what it can prove."""

from __future__ import annotations

import math
from collections.abc import Mapping
from operator import methodcaller
from typing import Any, Generic, TypeVar, overload

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from deltasafe.core import checks, intervals, learning, recommendation
from deltasafe.core.intervals import Intervals
from deltasafe.core.machine import outlook
from deltasafe.core.machine.state import State
from deltasafe.core.problem.geometry import Array
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate, certified, optimum
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.proof.evidence import Evidence
from deltasafe.search import settings
from deltasafe.text import moves, summary

S = TypeVar("S", float, dict[str, float])


@frozen(kw_only=True)
class _Snapshot(Generic[S]):
    x: S | None
    """The certified setting to use."""
    y: float | None
    """The estimated value at `x`."""
    y_bounds: tuple[float, float] | None
    """Proven bounds on the true value at `x`."""
    gap: float | None
    """A proven bound on how much better than `x` any certified setting can be."""
    best_reading: Reading | None
    """The best single reading at a certified setting. Luck with the noise is part of it."""
    measurements: int
    """The budget used."""
    stop_reason: str | None
    """None while running, then "converged", "budget", "goal", "stuck", "failures" or "violation"."""
    proven: bool
    """False if anything is learnt. All that is said to be proven here is then an estimate."""
    risk: float
    """The chance that Gaussian noise has misled some proof of a limit. It is 0 with hard noise bounds."""
    learnt: dict[str, dict[str, Any]] = field(hash=False)
    """The working values, by signal and argument. None for one that is not known yet."""
    _state: State = field(eq=False, repr=False)
    _evidence: Evidence = field(eq=False, repr=False)
    """As of the result's time."""
    _recipe: tuple[Any, ...] = field(eq=False, repr=False)
    """A call and the search to make it on, so that a pickled result names no inner class."""
    _verb: str = field(eq=False, repr=False)

    def _envelope(self, x: object, sign: int) -> Any:
        problem, columns = self._state.problem, []
        for name, value in problem.naming.parts("x", x):
            if checks.has_units(value):
                raise checks.refuse(name, value, "without units (convert it, and pass its magnitude)")
            try:
                columns.append(np.asarray(value))
            except ValueError:
                raise checks.refuse(name, value, "a number or an array of numbers") from None
            if columns[-1].dtype.kind not in "fiu" or not np.isfinite(columns[-1]).all():
                raise checks.refuse(name, value, "a finite number or an array of them")
        try:
            at = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(float)
        except ValueError:
            raise checks.refuse("x", x, "arrays of one shape") from None
        low, high = np.array([(knob.low, knob.high) for knob in problem.knobs]).T
        known = ((at >= low) & (at <= high)).all(axis=-1) & (self.stop_reason != "violation")
        bound = np.full(at.shape[:-1], sign * np.inf)
        bound[known] = sign * ceiling(self._evidence, at[known], sign)
        return bound if bound.ndim else float(bound)

    def __str__(self) -> str:
        return str(summary_of(self).text())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


@frozen(kw_only=True)
class Result(_Snapshot[float]):
    """A snapshot of a search with one knob. What the data do not yet support is None."""

    @property
    def safe_intervals(self) -> Intervals:
        """The certified settings, as sorted and disjoint (low, high) pairs."""
        return () if self.stop_reason == "violation" else certified.safe_intervals(self._evidence)

    @property
    def candidate_intervals(self) -> Intervals:
        """The certified settings that can still hold the optimum."""
        return intervals.intersection(self.safe_intervals, intervals.complement(self.ruled_out()))

    def ruled_out(self, margin: float = 0) -> Intervals:
        """The certified settings where no reading can come within `margin` of the best one."""
        margin = checks.non_negative("margin", margin)
        if self.best_reading is None or self.best_reading.y is None:
            return ()
        evidence = self._evidence
        row = int(np.searchsorted(evidence.indices, self.best_reading.index))
        # Less what it may have drifted, or owe to a knob that missed or, if no reading is bounded, to the noise.
        level = evidence.scores[row] - (
            evidence.error_bounds(0)[row] - 2 * evidence.problem.objective.assumptions.next_error
        )
        return intervals.intersection(self.safe_intervals, optimum.below(evidence, float(level) - margin))

    @overload
    def minorant(self, x: float) -> float: ...  # type: ignore[overload-overlap,unused-ignore]
    @overload
    def minorant(self, x: ArrayLike) -> Array: ...
    def minorant(self, x: ArrayLike) -> Any:
        """Φ: no reading at x can be lower. Minus infinity where nothing is known."""
        return self._envelope(x, -1)

    @overload
    def majorant(self, x: float) -> float: ...  # type: ignore[overload-overlap,unused-ignore]
    @overload
    def majorant(self, x: ArrayLike) -> Array: ...
    def majorant(self, x: ArrayLike) -> Any:
        """Γ: no reading at x can be higher. Infinity where nothing is known."""
        return self._envelope(x, 1)


@frozen(kw_only=True)
class TunerResult(_Snapshot[dict[str, float]]):
    """A snapshot of a search with several knobs. What the data do not yet support is None."""

    def is_safe(self, x: Mapping[str, float]) -> bool:
        """Whether the setting is certified. False means unproven, which need not be unsafe."""
        point = self._state.problem.naming.point("x", x)
        return self.stop_reason != "violation" and certificate.prove(self._evidence, point) is not None

    def minorant(self, x: Mapping[str, ArrayLike]) -> float | Array:
        """Φ: no reading at x can be lower. Each knob's value may be an array."""
        bound: float | Array = self._envelope(x, -1)
        return bound

    def majorant(self, x: Mapping[str, ArrayLike]) -> float | Array:
        """Γ: no reading at x can be higher. Each knob's value may be an array."""
        bound: float | Array = self._envelope(x, 1)
        return bound


def summary_of(result: _Snapshot[Any]) -> summary.Summary:
    return summary.describe(result, result._state, result._evidence, result._verb)


def snapshot(state: State, time: float, fixed: object, search: object, verb: str) -> Result | TunerResult:
    problem, now = state.problem, state.clock.moment(time)
    held = dict(state.fixed) if fixed is None else settings.fixed_values(problem, fixed)
    evidence = state.evidence_for(now, now)
    found: dict[str, Any] = dict.fromkeys(("x", "y", "y_bounds", "gap", "best_reading"))
    if state.stop_reason == "violation":
        found["x"] = (point := outlook.fallback(state)) and problem.naming.setting(point)
    else:
        if (row := next(recommendation.certified_rows(evidence, evidence.scores), None)) is not None:
            found["best_reading"] = evidence.reading(row)
        if choice := outlook.recommended(state, time, held):
            point, score = choice
            low, high = optimum.true_range(evidence, point)
            found["x"], found["y"] = problem.naming.setting(point), min(high, max(low, problem.sign * score))
            if math.isfinite(high - low) and learning.is_known(evidence.problem):
                gap = math.inf if problem.objective.is_unbounded else optimum.gap(evidence, point)
                found["y_bounds"], found["gap"] = (low, high), gap if math.isfinite(gap) else None
            found["y"] = None if math.isnan(score) else found["y"]
        elif fixed and held != dict(state.fixed) and not outlook.look(state, time, held).starts:
            raise moves.nothing_to_ask(state, held)
    given = {problem.knobs[k].name: value for k, value in held.items()} if not problem.one_knob else None
    return (Result if problem.one_knob else TunerResult)(
        **found,
        measurements=state.measurements,
        stop_reason=state.stop_reason,
        proven=not problem.learns,
        risk=problem.risk,
        learnt=_learnt(evidence),
        state=state,
        evidence=evidence,
        recipe=(methodcaller("result", time=time, fixed=given), (search,)),
        verb=verb,
    )


def _learnt(evidence: Evidence) -> dict[str, dict[str, Any]]:
    values: dict[str, dict[str, Any]] = {}
    for signal in filter(lambda signal: signal.learns, evidence.problem.signals):
        slopes = (
            None if not signal.assumptions.has_slopes else evidence.problem.naming.setting(signal.assumptions.slopes)
        )
        noise = None if not signal.assumptions.has_noise_bound else signal.assumptions.noise_bound
        values[signal.name] = {"lipschitz": slopes, "noise_bound": noise}
    return values
