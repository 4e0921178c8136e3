"""What a search has found so far, and what it can prove."""

from __future__ import annotations

from collections.abc import Mapping
from operator import methodcaller
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from deltasafe.core import certificate, checks, consistency, intervals, optimum
from deltasafe.core.envelope import ceiling
from deltasafe.core.history import Reading
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem import Array, Point
from deltasafe.core.recommendation import best_measured, certified_readings
from deltasafe.core.state import State
from deltasafe.text import summary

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
    """None while running, then "converged", "budget", "stuck", "failures" or "violation"."""
    _state: State = field(eq=False, repr=False)

    @classmethod
    def _of(cls, state: State) -> Self:
        evidence, problem = state.evidence, state.problem
        found: dict[str, Any] = dict.fromkeys(("x", "y", "y_bounds", "gap", "best_reading"))
        if state.stop_reason == "violation":
            found["x"] = consistency.fallback(evidence)
        else:
            found["best_reading"], _ = next(certified_readings(evidence), (None, None))
            if choice := _recommendation(state):
                point, score = choice
                low, high = optimum.true_range(evidence, point)
                found["x"], found["y"] = problem.naming.setting(point), min(high, max(low, problem.sign * score))
                found["y_bounds"], found["gap"] = (low, high), optimum.gap(evidence, point)
        return cls(**found, measurements=state.measurements, stop_reason=state.stop_reason, state=state)

    def _envelope(self, x: object, sign: int) -> Any:
        problem, columns = self._state.problem, []
        for name, value in problem.naming.parts("x", x):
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
        bound[known] = sign * ceiling(self._state.evidence, at[known], sign)
        return bound if bound.ndim else float(bound)

    def __str__(self) -> str:
        return summary.describe(self, self._state)

    def __reduce__(self) -> tuple[Any, ...]:
        from deltasafe.search.restore import wrap

        # As the search that it came from, so that a pickled result names no inner class.
        return methodcaller("result"), (wrap(self._state),)


def _recommendation(state: State) -> tuple[Point, float] | None:
    """The strategy's choice, which passes the certificate like any ask."""
    evidence = state.evidence
    if np.isnan(evidence.scores).all():
        return None
    choice = state.problem.strategy.recommend(state.view)
    if choice and state.problem.takes(choice[0]) and certificate.prove(evidence, choice[0]) is not None:
        return choice[0], float(choice[1])
    return best_measured(state.view)


@frozen(kw_only=True)
class Result(_Snapshot[float]):
    """A snapshot of a search with one knob. What the data do not yet support is None."""

    @property
    def safe_intervals(self) -> Intervals:
        """The certified settings, as sorted and disjoint (low, high) pairs."""
        return () if self.stop_reason == "violation" else self._state.evidence.safe_intervals

    @property
    def candidate_intervals(self) -> Intervals:
        """The certified settings that can still hold the optimum."""
        return intervals.intersection(self.safe_intervals, intervals.complement(self.ruled_out()))

    def ruled_out(self, margin: float = 0) -> Intervals:
        """The certified settings where no reading can come within `margin` of the best one."""
        margin = checks.non_negative("margin", margin)
        if self.best_reading is None or self.best_reading.y is None:
            return ()
        return optimum.below(self._state.evidence, self._state.problem.sign * self.best_reading.y - margin)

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
        return self.stop_reason != "violation" and certificate.prove(self._state.evidence, point) is not None

    def minorant(self, x: Mapping[str, ArrayLike]) -> float | Array:
        """Φ: no reading at x can be lower. Each knob's value may be an array."""
        bound: float | Array = self._envelope(x, -1)
        return bound

    def majorant(self, x: Mapping[str, ArrayLike]) -> float | Array:
        """Γ: no reading at x can be higher. Each knob's value may be an array."""
        bound: float | Array = self._envelope(x, 1)
        return bound
