"""One knob."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from deltasafe.core import steps
from deltasafe.search import arguments
from deltasafe.search.arguments import Limit
from deltasafe.search.base import InMemory
from deltasafe.search.result import Result
from deltasafe.strategies.paper import Paper


class SafeOptimizer(InMemory[float, Result]):
    """Finds the best setting of one knob, and asks only for settings that are proven safe.

        opt = SafeOptimizer(bounds=(2.7, 7.5), safe_points=[5.0], lipschitz=4.29, noise_bound=0.38, threshold=-0.6)
        while not opt.done:
            x = opt.ask()
            opt.tell(x, measure(x))
        print(opt.result())

    Args:
        bounds: The lowest and highest setting.
        safe_points: Settings at which no reading can cross the threshold or a limit.
        lipschitz: L, the most that the true signal changes per unit of the knob.
        noise_bound: δ, the largest error of one reading. It may be 0.
        threshold: The lowest reading allowed, or the highest when minimizing. Optional with limits.
        budget: The most measurements to ask for. Without it, the search ends when more would not pay.
        strategy: "guided", "paper" or a configured `Paper`.
        accuracy: The smallest move that counts, in the knob's units. The default scales with the problem.
        direction: "maximize" or "minimize".
        resolution: Ask only for whole multiples of it.
        limits: Other signals to guard, by name.
    """

    def __init__(
        self,
        *,
        bounds: Sequence[float],
        safe_points: Iterable[float],
        lipschitz: float,
        noise_bound: float,
        threshold: float | None = None,
        budget: int | None = None,
        strategy: Literal["guided", "paper"] | Paper = "guided",
        accuracy: float | None = None,
        direction: Literal["maximize", "minimize"] = "maximize",
        resolution: float | None = None,
        limits: Mapping[str, Limit] | None = None,
    ) -> None:
        given = {
            "bounds": bounds,
            "safe_points": safe_points,
            "lipschitz": lipschitz,
            "noise_bound": noise_bound,
            "threshold": threshold,
            "budget": budget,
            "strategy": strategy,
            "accuracy": accuracy,
            "direction": direction,
            "resolution": resolution,
            "limits": limits,
        }
        self._state = steps.start(arguments.to_problem(given, several=False))
