"""A generator for gest-api, the standard of Xopt, libEnsemble and Optimas."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from gest_api import vocs as standard
from gest_api.generator import Generator

from deltasafe.core import checks
from deltasafe.core.errors import AssumptionError, DeltaSafeWarning, FinishedError, InputError
from deltasafe.core.problem import OBJECTIVE
from deltasafe.search.arguments import Limit
from deltasafe.search.base import InMemory
from deltasafe.search.optimizer import SafeOptimizer
from deltasafe.search.tuner import SafeTuner

__all__ = ["SafeGenerator"]


class _Exhausted(FinishedError, ValueError):
    """The standard wants a ValueError when no point can be given."""


class SafeGenerator(Generator):  # type: ignore[misc]
    """Suggests one certified point at a time. The VOCS's constraints are its limits.

    Args:
        vocs: Continuous variables, one objective to maximize or minimize, and at least one constraint.
        safe_points: Dicts by variable name.
        lipschitz: For the objective and each constraint, by name, a dict of slopes by variable.
        noise_bound: For the objective and each constraint, by name, its δ.
        budget: The most measurements. Required with several variables.
        resolution: Steps by variable name.

    Attributes:
        optimizer: The SafeOptimizer or SafeTuner inside, for `done`, `result()` and `explain()`.
            Assign it the outcome of `optimizer.revised(...)` to revise.
    """

    returns_id = True

    def __init__(
        self,
        vocs: standard.VOCS,
        *,
        safe_points: Iterable[Mapping[str, float]],
        lipschitz: Mapping[str, Mapping[str, float]],
        noise_bound: Mapping[str, float],
        budget: int | None = None,
        resolution: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(vocs)
        self.vocs = vocs.model_copy(deep=True)
        ((objective, goal),) = vocs.objectives.items()
        outputs = list(dict.fromkeys([objective, *vocs.constraints]))
        checks.keyed("lipschitz", lipschitz, "output", outputs, complete=True)
        checks.keyed("noise_bound", noise_bound, "output", outputs, complete=True)
        slopes = {name: self._setting(f"lipschitz[{name!r}]", lipschitz[name]) for name in outputs}
        ranges = {name: _range(constraint) for name, constraint in vocs.constraints.items()}
        maximize = isinstance(goal, standard.MaximizeObjective)
        # A constraint on the objective's bad side is the threshold.
        threshold = ranges.get(objective, {}).pop("at_least" if maximize else "at_most", None)
        self._fields = {OBJECTIVE: objective}
        limits = {}
        for name, sides in ranges.items():
            if sides:
                signal = f"{name}_limit" if name == OBJECTIVE else name
                self._fields[signal] = name
                limits[signal] = Limit(lipschitz=slopes[name], noise_bound=noise_bound[name], **sides)
        steps = checks.keyed("resolution", resolution or {}, "variable", vocs.variables, complete=False)
        starts = checks.sequence("safe_points", safe_points, "a list of dicts by variable name")
        self.optimizer: InMemory[Any, Any] = (SafeOptimizer if len(vocs.variables) == 1 else SafeTuner)(
            bounds=self._setting("bounds", dict(zip(vocs.variable_names, vocs.bounds, strict=True))),
            safe_points=[self._setting("safe_points", point) for point in starts],
            lipschitz=slopes[objective],
            noise_bound=noise_bound[objective],
            threshold=threshold,
            budget=budget,
            direction="maximize" if maximize else "minimize",
            resolution=self._setting("resolution", {name: steps.get(name) for name in vocs.variables}),
            limits=limits,
        )
        self._issued = 0
        self._waiting: dict[int, Any] = {}
        """The settings that were suggested and not yet ingested, by id."""

    def _validate_vocs(self, vocs: standard.VOCS) -> None:
        if not isinstance(vocs, standard.VOCS):
            raise checks.refuse("vocs", vocs, "a gest_api VOCS")
        goals = list(vocs.objectives.values())
        if len(goals) != 1 or not isinstance(goals[0], standard.MaximizeObjective | standard.MinimizeObjective):
            raise checks.refuse("The VOCS's objectives", dict(vocs.objectives), "one, to MAXIMIZE or MINIMIZE")
        if not vocs.constraints:
            raise InputError(
                "The VOCS needs a constraint, on the objective or another output, to have anything to guard."
            )
        for name, variable in vocs.variables.items():
            plain = isinstance(variable, standard.ContinuousVariable) and not isinstance(variable.dtype, tuple)
            if not plain or isinstance(variable, standard.ContextualVariable):
                raise checks.refuse(f"The variable {name!r}", variable, "a continuous one; use resolution for steps")

    def _setting(self, name: str, by_variable: object) -> Any:
        """A dict by variable, in the shape that the optimizer takes."""
        values = checks.keyed(name, by_variable, "variable", self.vocs.variables, complete=True)
        return dict(values) if len(values) != 1 else next(iter(values.values()))

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """One point. It is the same, with the same "_id", until its result is ingested."""
        if num_points not in (None, 1):
            raise checks.refuse(
                "num_points", num_points, "1, not a batch: each point is proven by the readings before it"
            )
        try:
            x = self.optimizer.ask()
        except FinishedError as error:
            raise _Exhausted(*error.args) from None
        if self._waiting.get(self._issued - 1) != x:
            self._waiting[self._issued] = x
            self._issued += 1
        point = x if isinstance(x, dict) else {self.vocs.variable_names[0]: x}
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return [{**point, **constants, "_id": self._issued - 1}]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take all the results, or none. One with a missing or NaN output is a failed measurement."""
        opt, waiting, alarm = self.optimizer._holding(self.optimizer._state), dict(self._waiting), None
        asked, failures = opt._state.open_ask, opt._state.failures
        for result in checks.sequence("results", results, "a list of dicts"):
            try:
                self._ingest(opt, waiting, result)
            except AssumptionError as error:
                alarm = error
        self.optimizer._state, self._waiting = opt._state, waiting
        if alarm:
            raise alarm
        if results and asked is not None and opt._state.open_ask is asked and opt._state.failures == failures:
            text = 'No result had the open suggestion\'s "_id" or setting, so all are extra data and use no budget.'
            warnings.warn(text, DeltaSafeWarning, stacklevel=2)

    def _ingest(self, opt: InMemory[Any, Any], waiting: dict[int, Any], result: object) -> None:
        if not isinstance(result, Mapping):
            raise checks.refuse("A result", result, "a dict")
        x = self._setting("A result", {name: result[name] for name in self.vocs.variables if name in result})
        latest, naming = self._issued - 1, opt._state.problem.naming
        x = naming.setting(naming.point("A result", x))
        known = result.get("_id", latest if waiting.get(latest) == x else None)
        if known is not None and (known := checks.whole("_id", known, 0)) not in waiting:
            raise checks.refuse("_id", known, "that of a suggested point whose result has not been ingested")
        suggested, asked = None if known is None else waiting.pop(known), opt._state.open_ask
        got, fault = checks.sort_out({name: result.get(field) for name, field in self._fields.items()})
        y = got.pop(OBJECTIVE, None)
        if known != latest or asked is None or naming.setting(asked.point) != suggested:
            if y is not None or got:
                opt.add_reading(x, y, got)
            elif not any(field in result for field in self._fields.values()):
                raise InputError(f"A result has none of the outputs {list(self._fields.values())}; got {list(result)}.")
        elif fault or y is None:
            opt.tell_failed(fault, x=x, y=y, signals=got)
        else:
            opt.tell(x, y, got)


def _range(constraint: object) -> dict[str, float]:
    if isinstance(constraint, standard.LessThanConstraint):
        return {"at_most": constraint.value}
    if isinstance(constraint, standard.GreaterThanConstraint):
        return {"at_least": constraint.value}
    if isinstance(constraint, standard.BoundsConstraint):
        return {"at_least": constraint.range[0], "at_most": constraint.range[1]}
    raise checks.refuse("A constraint", constraint, "LESS_THAN, GREATER_THAN or BOUNDS")
