"""The two searches that live in memory, and the way back to them from their saved form."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

from deltasafe.core.machine import steps
from deltasafe.core.machine.state import State
from deltasafe.core.problem.assumptions import Drift
from deltasafe.core.problem.forms import Gaussian, Slopes
from deltasafe.search import arguments, revisions, saved
from deltasafe.search.base import R, S, Search
from deltasafe.search.result import Result, TunerResult
from deltasafe.search.terms import Learnable, Limit, Linear
from deltasafe.strategies.paper import Paper


class InMemory(Search[S, R]):
    def __init__(self, given: Mapping[str, Any], *, several: bool) -> None:
        """`given` is a constructor's `locals()`."""
        statement = arguments.to_statement({n: given[n] for n in arguments.ALL if n in given}, several=several)
        super().__init__(steps.start(statement))

    def revised(self, *, discard: Iterable[int] = (), **changes: Any) -> Self:
        """A new search over the same readings, with other arguments. This one is left as it is.

        `discard` flags readings as glitches: they are kept, and prove nothing. The open ask is withdrawn and the
        phases start again. Raises AssumptionError if the data contradict the new arguments too.
        """
        old = self._state
        state = revisions.revised(old, discard, changes)
        self._warn(revisions.dropped_limits(old.problem, state.problem))
        return self._holding(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_dict, (self.to_dict(),)


class SafeOptimizer(InMemory[float, Result]):
    """Finds the best setting of one knob, and asks only for settings that are proven safe.

        opt = SafeOptimizer(bounds=(2.7, 7.5), safe_points=[5.0], lipschitz=4.29, noise_bound=0.38, threshold=-0.6)
        while not opt.done:
            x = opt.ask()
            opt.tell(x, measure(x))
        print(opt.result())

    Args:
        bounds: The lowest and highest setting.
        safe_points: Settings, or (low, high) ranges, at which no reading can ever cross the threshold or a limit.
        lipschitz: L, the most that the true signal changes per unit of the knob. "learn" gives up the proof.
        noise_bound: δ, the largest error of one reading. It may be 0. "learn" gives up the proof.
        threshold: The lowest reading allowed, or the highest when minimizing. Optional with limits.
        budget: The most measurements to ask for. Without it, the search ends when more would not pay.
        strategy: "guided", "paper" or a configured `Paper`.
        accuracy: The smallest move that counts, in the knob's units. The default scales with the problem.
        direction: "maximize" or "minimize".
        resolution: Ask only for whole multiples of it.
        limits: Other signals to guard, by name.
        sweeps: Whether the knob passes through the settings on its way. Then only those with a `route` are asked for.
        max_step: No ask lies further than this from where the rig is.
        tolerance: The knob lands within this of the setting that it is given.
        drift: How fast the objective can change with time.
        valid_for: With drift, the most seconds from an ask to its reading.
        goal: Stop once the recommendation's true value is this good.
        units: Labels for "x", "objective" and the limits, for messages and pictures.
    """

    def __init__(
        self,
        *,
        bounds: Sequence[float],
        safe_points: Iterable[float | Sequence[float]],
        lipschitz: float | Slopes | Learnable | None = None,
        noise_bound: float | Gaussian | Learnable | None = None,
        threshold: float | None = None,
        budget: int | None = None,
        strategy: Literal["guided", "paper"] | Paper = "guided",
        accuracy: float | None = None,
        direction: Literal["maximize", "minimize"] = "maximize",
        resolution: float | None = None,
        limits: Mapping[str, Limit] | None = None,
        sweeps: bool = False,
        max_step: float | None = None,
        tolerance: float = 0,
        drift: Drift | None = None,
        valid_for: float = arguments.VALID_FOR,
        goal: float | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(locals(), several=False)


class SafeTuner(InMemory[dict[str, float], TunerResult]):
    """Finds the best setting of up to 32 knobs, and asks only for settings that are proven safe.

    The calls and arguments are those of `SafeOptimizer`. Settings, `bounds`, `lipschitz`, `resolution`, `max_step`
    and `tolerance` are dicts by knob name, and `budget` is required. The slopes promise that between any two settings
    the true signal changes by at most Σ Lₖ·|Δxₖ|. `constraints` are `Linear` rules between the knobs.
    """

    def __init__(
        self,
        *,
        bounds: Mapping[str, Sequence[float]],
        safe_points: Iterable[Mapping[str, float | Sequence[float]]],
        lipschitz: Mapping[str, float] | Slopes | Learnable | None = None,
        noise_bound: float | Gaussian | Learnable | None = None,
        threshold: float | None = None,
        budget: int | None = None,
        direction: Literal["maximize", "minimize"] = "maximize",
        resolution: Mapping[str, float] | None = None,
        limits: Mapping[str, Limit] | None = None,
        sweeps: bool = False,
        max_step: Mapping[str, float] | None = None,
        tolerance: Mapping[str, float] | Literal[0] = 0,
        constraints: Iterable[Linear] = (),
        drift: Drift | None = None,
        valid_for: float = arguments.VALID_FOR,
        goal: float | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(locals(), several=True)


def from_dict(data: Mapping[str, Any]) -> SafeOptimizer | SafeTuner:
    """The search that `to_dict()` saved. Raises StorageError for data that are damaged, foreign or newer."""
    return wrap(saved.to_state(data))


# Pickles name this function, so they name it by its public path.
from_dict.__module__ = "deltasafe"


def wrap(state: State) -> SafeOptimizer | SafeTuner:
    return SafeOptimizer._holding(state) if state.problem.one_knob else SafeTuner._holding(state)
