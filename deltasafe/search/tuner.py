"""Several knobs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from deltasafe.core import steps
from deltasafe.search import arguments
from deltasafe.search.arguments import Limit
from deltasafe.search.base import InMemory
from deltasafe.search.result import TunerResult


class SafeTuner(InMemory[dict[str, float], TunerResult]):
    """Finds the best setting of up to 32 knobs, and asks only for settings that are proven safe.

    The calls and arguments are those of `SafeOptimizer`. Settings, `bounds`, `lipschitz` and `resolution` are
    dicts by knob name, and `budget` is required. The slopes promise that between any two settings the true
    signal changes by at most Σ Lₖ·|Δxₖ|.
    """

    def __init__(
        self,
        *,
        bounds: Mapping[str, Sequence[float]],
        safe_points: Iterable[Mapping[str, float]],
        lipschitz: Mapping[str, float],
        noise_bound: float,
        threshold: float | None = None,
        budget: int | None = None,
        direction: Literal["maximize", "minimize"] = "maximize",
        resolution: Mapping[str, float] | None = None,
        limits: Mapping[str, Limit] | None = None,
    ) -> None:
        given = {
            "bounds": bounds,
            "safe_points": safe_points,
            "lipschitz": lipschitz,
            "noise_bound": noise_bound,
            "threshold": threshold,
            "budget": budget,
            "direction": direction,
            "resolution": resolution,
            "limits": limits,
        }
        self._state = steps.start(arguments.to_problem(given, several=True))
