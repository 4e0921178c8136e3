"""libEnsemble casts each value to its dtype: a setting after its proof, and a reading before it proves anything."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np
from gest_api import vocs as standard

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.knob import Knob


def require_exact_dtypes(vocs: standard.VOCS, problem: Problem) -> None:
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
    if _holds_floats(dtype) or knob.step is None or dtype.kind not in "fiu":
        return _holds_floats(dtype)
    (low, high), parts = knob.ends, knob.step.denominator
    if dtype.kind != "f":
        return parts == 1 and np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max
    # Multiples of a power of two are exact while they fit the mantissa.
    info = np.finfo(dtype)
    return parts.bit_count() == 1 and parts <= 2**-info.minexp and Fraction(max(-low, high)) * parts <= 2 << info.nmant
