"""What a VOCS demands, and how its names map to those of a search."""

from __future__ import annotations

import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np
from attrs import evolve, frozen
from gest_api import vocs as standard

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import OBJECTIVE, Problem
from deltasafe.core.problem.knob import Knob


@frozen
class Terms:
    """A snapshot of a VOCS, which Xopt lets its user edit at any time."""

    domains: dict[str, tuple[float, float]]
    contextual: tuple[str, ...]
    """The variables that are read and not set."""
    objective: str
    maximize: bool
    levels: dict[tuple[str, str], float]
    """By output and side, "at_least" or "at_most"."""
    constants: dict[str, object]
    """Those that are a number or text, and so can be compared."""

    @classmethod
    def of(cls, vocs: standard.VOCS) -> Terms:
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
            if not isinstance(variable, standard.ContinuousVariable) or isinstance(variable.dtype, tuple):
                raise checks.refuse(f"The variable {name!r}", variable, "a continuous one; use resolution for steps")
            if not all(map(math.isfinite, variable.domain)):
                raise checks.refuse(f"The domain of {name!r}", variable.domain, "finite: where its slopes hold")
        contextual = tuple(name for name, v in vocs.variables.items() if isinstance(v, standard.ContextualVariable))
        if len(contextual) == len(vocs.variables):
            raise InputError("The VOCS needs a variable that is not contextual, to have anything to tune.")
        return cls(
            {name: tuple(variable.domain) for name, variable in vocs.variables.items()},
            contextual,
            vocs.objective_names[0],
            isinstance(goals[0], standard.MaximizeObjective),
            {(name, side): level for name, rule in vocs.constraints.items() for side, level in _sides(rule).items()},
            {name: c.value for name, c in vocs.constants.items() if comparable(c.value)},
        )

    @property
    def threshold_side(self) -> str:
        return "at_least" if self.maximize else "at_most"

    def limit(self, output: str, side: str) -> float:
        """The last value that meets the constraint. BOUNDS includes its ends, but LESS_THAN and GREATER_THAN do not."""
        level = self.levels[output, side]
        if (output, "at_least") in self.levels and (output, "at_most") in self.levels:
            return level
        return math.nextafter(level, math.inf if side == "at_least" else -math.inf)

    def too_loose_in(self, problem: Problem) -> list[tuple[str, str]]:
        """The strict constraints whose own level the problem still allows, as releases before 0.4 made it do."""
        held = {(guard.signal.name, guard.side): guard.level for guard in problem.guards}
        return [
            (output, side)
            for (output, side), level in self.levels.items()
            if held.get((self.signal(output, side), side)) == level != self.limit(output, side)
        ]

    def signal(self, output: str, side: str) -> str:
        """The search's signal that guards this side. The objective's bad side is the threshold."""
        if (output, side) == (self.objective, self.threshold_side):
            return OBJECTIVE
        # A limit cannot take a name that the search uses for its objective or its one knob.
        return f"{output}_limit" if output == OBJECTIVE or (output == "x" and len(self.domains) == 1) else output

    @property
    def outputs(self) -> dict[str, str]:
        """The output that each of the search's signals is read from."""
        return {OBJECTIVE: self.objective} | {self.signal(output, side): output for output, side in self.levels}

    def setting(self, name: str, by_variable: object, *, complete: bool = True) -> Any:
        """A dict by variable, in the shape that the search takes."""
        values = checks.keyed(name, by_variable, "variable", self.domains, complete=complete)
        return dict(values) if len(self.domains) != 1 else next(iter(values.values()), None)

    def by_variable(self, setting: Any) -> dict[str, Any]:
        return dict(setting) if len(self.domains) != 1 else dict.fromkeys(self.domains, setting)

    def met_by(self, problem: Problem) -> Terms:
        """These terms, with the problem's own level wherever that is looser."""
        levels, signals = dict(self.levels), {signal.name: signal for signal in problem.signals}
        for (output, side), level in self.levels.items():
            if (held := getattr(signals.get(self.signal(output, side)), side, None)) is not None:
                levels[output, side] = min(level, held) if side == "at_least" else max(level, held)
        return evolve(self, levels=levels)


def comparable(value: object) -> bool:
    """Whether it is text, or a number other than NaN."""
    return isinstance(value, str) or (isinstance(value, numbers.Real) and value == value)


def _sides(constraint: object) -> dict[str, float]:
    if isinstance(constraint, standard.LessThanConstraint):
        return {"at_most": constraint.value}
    if isinstance(constraint, standard.GreaterThanConstraint):
        return {"at_least": constraint.value}
    if isinstance(constraint, standard.BoundsConstraint):
        return {"at_least": constraint.range[0], "at_most": constraint.range[1]}
    raise checks.refuse("A constraint", constraint, "LESS_THAN, GREATER_THAN or BOUNDS")


def require_exact_dtypes(vocs: standard.VOCS, problem: Problem) -> None:
    """libEnsemble casts each value to its dtype: a setting after its proof, and a reading before it proves anything."""
    knobs = {knob.name: knob for knob in problem.knobs}
    for name, variable in vocs.variables.items():
        if not _holds_grid(_dtype(name, variable), problem.knobs[0] if problem.one_knob else knobs[name]):
            raise InputError(
                f"The variable {name!r} has the dtype {_dtype(name, variable)}, which would round a proven setting to "
                f"an unproven one. Leave the dtype out, or give a resolution whose multiples it holds exactly, such as "
                f"resolution={{{name!r}: 1}}."
            )
    for name, output in [*vocs.objectives.items(), *vocs.constraints.items()]:
        if not _holds_floats(_dtype(name, output)):
            raise InputError(
                f"The output {name!r} has the dtype {_dtype(name, output)}, which would round its readings. "
                "Leave the dtype out."
            )


def _dtype(name: str, field: Any) -> np.dtype[Any]:
    try:
        dtype: np.dtype[Any] = np.dtype(field.dtype)
    except (TypeError, ValueError):
        raise checks.refuse(f"The dtype of {name!r}", field.dtype, "that of one real number") from None
    return dtype


def _holds_floats(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "fO" and np.can_cast(float, dtype)


def _holds_grid(dtype: np.dtype[Any], knob: Knob) -> bool:
    """Whether the dtype holds every setting of the knob exactly."""
    if _holds_floats(dtype) or knob.step is None or dtype.kind not in "fiu":
        return _holds_floats(dtype)
    low, high = knob.ends
    parts = knob.step.denominator
    if dtype.kind != "f":
        return parts == 1 and np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max
    # Multiples of a power of two are exact while they fit the mantissa.
    info = np.finfo(dtype)
    return parts.bit_count() == 1 and parts <= 2**-info.minexp and Fraction(max(-low, high)) * parts <= 2 << info.nmant
