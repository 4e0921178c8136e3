"""The two searches that live in memory, and the way back to them from their saved form."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self

from deltasafe.core.machine import steps
from deltasafe.core.machine.state import State
from deltasafe.core.problem.assumptions import Drift
from deltasafe.core.problem.forms import Gaussian, Slopes
from deltasafe.search import arguments, revisions, saved
from deltasafe.search.base import R, S, Search
from deltasafe.search.models import ModelSource
from deltasafe.search.result import Result, TunerResult
from deltasafe.search.terms import Learnable, Limit, Linear
from deltasafe.strategies.paper import Paper
from deltasafe.text import cautions


class InMemory(Search[S, R]):
    def __init__(self, given: Mapping[str, Any], *, several: bool) -> None:
        """`given` is a constructor's `locals()`."""
        statement = arguments.to_statement({n: given[n] for n in arguments.ALL if n in given}, several=several)
        super().__init__(steps.start(statement))
        self._warn(*cautions.of_statement(self._state, self._REVISE), depth=4)

    def revised(self, *, discard: Iterable[int] = (), **changes: Any) -> Self:
        """A new search over the same readings, with any arguments changed but the knobs' names.

        The open ask is withdrawn, and everything is certified afresh. `budget` counts from the very start, and `limits`
        replaces all limits. If a limit is new or stricter, give `safe_points` again, unless the readings certify them.
        It warns if old slopes now cover new ground, or old readings count as more precise than they did.

        Args:
            discard: The indices of readings that were glitches. They are kept, and prove nothing.
            changes: Arguments of the constructor.

        Raises:
            AssumptionError: The readings contradict the new arguments.
        """
        old = self._state
        state = revisions.revised(old, discard, changes)
        self._warn(*revisions.warnings_of(old, state, changes, self._REVISE))
        return self._holding(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_dict, (self.to_dict(),)


class SafeOptimizer(InMemory[float, Result]):
    """Finds the best setting of one knob, and asks only for settings that are proven safe.

        heat = Limit(at_most=40, lipschitz=Slopes((0, 1.2)), noise_bound=Gaussian(0.1))
        opt = SafeOptimizer(bounds=(0, 100), safe_points=[20], limits={"heat": heat}, budget=30)
        while not opt.done:
            x = opt.ask()
            power, temperature = measure(x)
            opt.tell(x, power, {"heat": temperature})
        print(opt.result())

    Args:
        bounds: The lowest and highest setting.
        safe_points: A list of settings, or (low, high) ranges, that you know to be within the threshold and limits.
        lipschitz: How fast the objective changes with the knob, as for a `Limit`. Required with a threshold.
        noise_bound: The objective's noise, as for a `Limit`. Required with a threshold or a goal.
        threshold: The lowest objective allowed, or the highest when minimizing. Required unless there are limits.
        budget: The most measurements to ask for. The search ends sooner when more would not pay.
        strategy: "guided", or the published method as "paper" or a `Paper`.
        accuracy: The smallest move that counts, in the knob's units. By default it is a hundredth of the longest
            certified step, kept between a millionth and a thousandth of the range.
        direction: "maximize" or "minimize".
        resolution: Ask only for whole multiples of it. Safe points must be multiples too.
        limits: A `Limit` for each other signal to guard, by name.
        sweeps: Whether the knob passes through the settings on its way. Then only those with a `route` are asked for.
        max_step: No ask lies further than this from where the rig is, and no leg of a route is longer.
        tolerance: The knob lands within this of the setting that it is given.
        scale: "log" if the knob spans decades, so that distances are ratios. Its bounds must be above 0. Slopes, steps
            and settings stay in the knob's own units.
        drift: A `Drift`, if the objective changes with time.
        valid_for: With drift, the most seconds from an ask to its reading.
        goal: Stop once the recommendation's true value is proven to be this good.
        units: Labels for "x", "objective" and the limits, for messages and pictures. Nothing is converted.
        model: What the rig is roughly like: a function that returns what `tell` takes, an earlier search or run, or
            `read_model(...)`. It guides the search, and enters no proof.
        model_calls: The most times that a function given as `model` is called.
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
        scale: Literal["linear", "log"] = "linear",
        drift: Drift | None = None,
        valid_for: float = arguments.VALID_FOR,
        goal: float | None = None,
        units: Mapping[str, str] | None = None,
        model: Callable[[Any], Any] | ModelSource | None = None,
        model_calls: int = arguments.MODEL_CALLS,
    ) -> None:
        super().__init__(locals(), several=False)


class SafeTuner(InMemory[dict[str, float], TunerResult]):
    """Finds the best setting of up to 32 knobs, and asks only for settings that are proven safe.

    It is used like `SafeOptimizer`, and each setting is a dict by knob name.

    Args:
        bounds: The lowest and highest setting of each knob, by name. They may be equal.
        safe_points: A list of settings that you know to be within the threshold and limits. A knob's value may be a
            (low, high) range.
        lipschitz: How fast the objective changes with each knob, as for a `Limit`. Required with a threshold.
        noise_bound: The objective's noise, as for a `Limit`. Required with a threshold or a goal.
        threshold: The lowest objective allowed, or the highest when minimizing. Required unless there are limits.
        budget: The most measurements to ask for. Required.
        direction: "maximize" or "minimize".
        resolution: For some knobs, by name: ask only for whole multiples of it.
        limits: A `Limit` for each other signal to guard, by name.
        sweeps: Whether the knobs pass through the settings on their way. Then only those with a `route` are asked for.
        max_step: For some knobs: no ask lies further than this from where the rig is, and no leg is longer.
        tolerance: For some knobs: they land within this of the setting that they are given.
        scale: For some knobs: "log" if they span decades, so that distances are ratios. Their bounds must be above 0.
            Slopes, steps and settings stay in the knobs' own units.
        constraints: A list of `Linear` rules between the knobs.
        drift: A `Drift`, if the objective changes with time.
        valid_for: With drift, the most seconds from an ask to its reading.
        goal: Stop once the recommendation's true value is proven to be this good.
        units: Labels for the knobs, "objective" and the limits, for messages and pictures. Nothing is converted.
        model: What the rig is roughly like: a function that returns what `tell` takes, an earlier search or run, or
            `read_model(...)`. It guides the search, and enters no proof.
        model_calls: The most times that a function given as `model` is called.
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
        scale: Mapping[str, str] | Literal["linear"] = "linear",
        constraints: Iterable[Linear] = (),
        drift: Drift | None = None,
        valid_for: float = arguments.VALID_FOR,
        goal: float | None = None,
        units: Mapping[str, str] | None = None,
        model: Callable[[Any], Any] | ModelSource | None = None,
        model_calls: int = arguments.MODEL_CALLS,
    ) -> None:
        super().__init__(locals(), several=True)


def from_dict(data: Mapping[str, Any]) -> SafeOptimizer | SafeTuner:
    """The search that `to_dict()` saved. Raises StorageError for data that are damaged, foreign or newer."""
    return wrap(saved.to_state(data))


# Pickles name this function, so they name it by its public path.
from_dict.__module__ = "deltasafe"


def wrap(state: State) -> SafeOptimizer | SafeTuner:
    return SafeOptimizer._holding(state) if state.problem.one_knob else SafeTuner._holding(state)
