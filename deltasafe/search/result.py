"""What a search has found so far, and what it can prove."""

from __future__ import annotations

import math
from collections.abc import Mapping
from operator import methodcaller
from typing import Any, Generic, TypeVar, overload

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from deltasafe.core import checks, earlier, gate, intervals, recommendation
from deltasafe.core.intervals import Intervals
from deltasafe.core.learning import glitches, working
from deltasafe.core.machine import outlook, risk, steps
from deltasafe.core.machine.state import State
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate, optimum
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.proof.evidence import Evidence
from deltasafe.search import settings
from deltasafe.strategies import estimates
from deltasafe.text import moves, summary, words

S = TypeVar("S", float, dict[str, float])


@frozen(eq=False)
class _Source:
    """What a result was worked out from."""

    state: State
    evidence: Evidence
    """As of the result's time."""
    recipe: tuple[Any, ...]
    """A call and the search to make it on. A result is pickled as that, so that its pickle names no inner class."""
    verb: str
    held: Mapping[int, float]
    passed: tuple[Point, ...]
    """The recommendation and the open ask, if the rule for learnt steps can take them beyond the certified set."""


@frozen(kw_only=True)
class BaseResult(Generic[S]):
    """What a search has found, as of one moment. Printed, it is a summary in words. What is not known yet is None.

    Attributes:
        x: The certified setting to use. It may lie between the measured ones. After a violation it is the fallback.
        y: The estimated objective at `x`.
        y_bounds: Proven bounds on the true objective at `x`.
        gap: A proven bound on how much better than `x` any certified setting can be. It assumes the worst slope
            everywhere, so it is usually far above the true shortfall.
        best_reading: The best `Reading` at a certified setting. Luck with the noise is part of it.
        best_before_alarm: After a violation, the best `Reading` that was within all limits. Otherwise None.
        measurements: The budget used.
        stop_reason: None while running, then "converged", "budget", "goal", "stuck", "failures" or "violation".
        proven: False if anything is learnt, or `risk` is 1. All that is called proven or certified is then an estimate.
        risk: The most that the chance can be that Gaussian noise has misled a proof: of any ask so far, of the goal or
            of `y_bounds`. It is 0 with hard noise bounds.
        learnt: The working values of each signal that learns, as {signal: {"lipschitz": ..., "noise_bound": ...}}.
            The slope of a coarse knob that has never moved is None.
    """

    x: S | None
    y: float | None = None
    y_bounds: tuple[float, float] | None = None
    gap: float | None = None
    best_reading: Reading | None = None
    best_before_alarm: Reading | None = None
    measurements: int
    stop_reason: str | None
    proven: bool
    risk: float
    learnt: dict[str, dict[str, Any]] = field(hash=False)
    _source: _Source = field(init=False, eq=False, repr=False)

    @property
    def signals(self) -> dict[str, float | None]:
        """The estimated value of each limit's signal at `x`, by name."""
        problem = self._evidence.problem
        if self.x is None or self.stop_reason == "violation":
            return {limit.name: None for limit in problem.limits}
        point = problem.naming.point("x", self.x)
        return {limit.name: _estimate(self._evidence, column, point) for column, limit in enumerate(problem.limits, 1)}

    @property
    def _evidence(self) -> Evidence:
        return self._source.evidence

    def _envelope(self, x: object, sign: int) -> Any:
        problem, columns = self._evidence.problem, []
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
        return self._source.recipe


@frozen(kw_only=True)
class Result(BaseResult[float]):
    __doc__ = BaseResult.__doc__
    _repr_pretty_ = words.as_printed

    @property
    def safe_intervals(self) -> Intervals:
        """The certified settings, as sorted and disjoint (low, high) pairs."""
        return () if self.stop_reason == "violation" else gate.safe_intervals(self._evidence, self._source.passed)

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
        """Φ: no reading at x can be lower. Minus infinity where nothing is known. x may be an array."""
        return self._envelope(x, -1)

    @overload
    def majorant(self, x: float) -> float: ...  # type: ignore[overload-overlap,unused-ignore]
    @overload
    def majorant(self, x: ArrayLike) -> Array: ...
    def majorant(self, x: ArrayLike) -> Any:
        """Γ: no reading at x can be higher. Infinity where nothing is known."""
        return self._envelope(x, 1)


@frozen(kw_only=True)
class TunerResult(BaseResult[dict[str, float]]):
    __doc__ = BaseResult.__doc__
    _repr_pretty_ = words.as_printed

    def is_safe(self, x: Mapping[str, float]) -> bool:
        """Whether the setting x is certified. False means unproven, which need not be unsafe."""
        point = self._evidence.problem.naming.point("x", x)
        is_certified = point in self._source.passed or certificate.prove(self._evidence, point) is not None
        return is_certified and self.stop_reason != "violation"

    def minorant(self, x: Mapping[str, ArrayLike]) -> float | Array:
        """Φ: no reading at x can be lower. Each knob's value may be an array."""
        bound: float | Array = self._envelope(x, -1)
        return bound

    def majorant(self, x: Mapping[str, ArrayLike]) -> float | Array:
        """Γ: no reading at x can be higher. Each knob's value may be an array."""
        bound: float | Array = self._envelope(x, 1)
        return bound


def summary_of(result: BaseResult[Any]) -> summary.Summary:
    source = result._source
    return summary.describe(result, source.state, source.evidence, source.held, source.verb)


def snapshot(state: State, time: float, fixed: object, search: object, verb: str) -> Result | TunerResult:
    """`search` is a search in memory that holds this state, and `verb` the call that revises the caller's."""
    problem, now = state.problem, state.clock.moment(time)
    held = dict(state.fixed) if fixed is None else settings.fixed_values(problem, fixed)
    evidence = state.evidence_for(now, now)
    found = _after_alarm(state) if state.stop_reason == "violation" else _findings(state, evidence, time, held)
    chance = risk.so_far(state, bounds_the_objective="y_bounds" in found)
    kind: Any = Result if problem.one_knob else TunerResult
    result: Result | TunerResult = kind(
        **found,
        measurements=state.measurements,
        stop_reason=state.stop_reason,
        proven=not problem.learns and chance < 1,
        risk=chance,
        learnt=_learnt(evidence),
    )
    by_name = None if problem.one_knob else {problem.knobs[k].name: value for k, value in held.items()}
    recipe = methodcaller("result", time=time, fixed=by_name), (search,)
    passed = []
    if not problem.all_certified and state.stop_reason != "violation":
        passed = [outlook.live_ask(state, time), None if result.x is None else problem.naming.point("x", result.x)]
    object.__setattr__(result, "_source", _Source(state, evidence, recipe, verb, held, tuple(filter(None, passed))))
    return result


def _findings(state: State, evidence: Evidence, time: float, held: Mapping[int, float]) -> dict[str, Any]:
    problem = state.problem
    row = next(recommendation.certified_rows(evidence, evidence.scores), None)
    found: dict[str, Any] = {"x": None, "best_reading": None if row is None else evidence.reading(row)}
    if (choice := outlook.recommended(state, time, held)) is None:
        if held and held != dict(state.fixed) and not outlook.look(state, time, held).starts:
            raise moves.nothing_to_ask(state, held)
        return found
    point, score = choice
    low, high = optimum.true_range(evidence, point)
    found["x"] = problem.naming.setting(point)
    if not math.isnan(score):
        if (today := earlier.left_out(evidence, 0)) is not evidence:
            score = problem.sign * estimates.estimate(today, 0, point)
        found["y"] = min(high, max(low, problem.sign * score))
    if math.isfinite(high - low) and working.is_known(evidence.problem):
        found["y_bounds"] = low, high
        if not problem.objective.is_unbounded and math.isfinite(gap := optimum.gap(evidence, point)):
            found["gap"] = gap
    return found


def _after_alarm(state: State) -> dict[str, Any]:
    """The fallback, and the best reading that had every signal within its limits and did not raise the alarm."""
    problem, evidence, home = state.problem, glitches.removed(state.evidence), outlook.fallback(state)
    counts = ~np.isnan(evidence.scores)
    for guard in problem.guards:
        counts &= guard.sign * (evidence.values[:, guard.column] - guard.level) >= 0
    counts &= ~np.isin(evidence.indices, [conflict.readings[-1].index for conflict in steps.conflicts(state)])
    best = evidence.reading(int(np.where(counts, evidence.scores, -np.inf).argmax())) if counts.any() else None
    return {"x": None if home is None else problem.naming.setting(home), "best_before_alarm": best}


def _estimate(evidence: Evidence, column: int, point: Point) -> float | None:
    """A limit's signal at a certified setting, kept within what is known of it."""
    if math.isnan(value := estimates.estimate(evidence, column, point)):
        return None
    signal, at = evidence.problem.signals[column], np.array([point])
    for sign, limit in ((-1, signal.at_least), (1, signal.at_most)):
        most = float(ceiling(evidence, at, sign, column)[0]) - signal.assumptions.next_error
        value = sign * min(sign * value, most, math.inf if limit is None else sign * limit)
    return value


def _learnt(evidence: Evidence) -> dict[str, dict[str, Any]]:
    problem, learnt = evidence.problem, {}
    for signal in problem.signals:
        if signal.learns:
            values = signal.assumptions
            learnt[signal.name] = {
                "lipschitz": _slopes(evidence, values) if values.has_slopes else None,
                "noise_bound": values.noise_bound if values.has_noise_bound else None,
            }
    return learnt


def _slopes(evidence: Evidence, values: Assumptions) -> float | dict[str, float | None] | None:
    """A coarse knob that has never moved has no learnt slope."""
    problem = evidence.problem
    unknown = [problem.knobs[k].name for k in working.never_stepped(evidence) if values.learns_slopes]
    if isinstance(slopes := problem.naming.setting(values.slopes), dict):
        return {name: None if name in unknown else slope for name, slope in slopes.items()}
    return None if unknown else slopes
