"""What the user's model says of a signal, and how far the readings are from that."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deltasafe.core.problem.definition import Problem
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies import surrogate
from deltasafe.strategies.forecast import Fit, subset
from deltasafe.text import words

_ORIGINS = {"function": "a function", "search": "an earlier search", "table": "a table"}


def origin(problem: Problem) -> dict[str, str]:
    """A row that says which model is used, if one is."""
    if (model := problem.model) is None:
        return {}
    failed = f", which failed at {words.count(len(model.failed), 'setting')}" if model.failed else ""
    return {"Model": f"{words.count(len(model.points), 'sample')} of {_ORIGINS[model.kind]}{failed}; advice only"}


def agreement(evidence: Evidence, names: Sequence[str]) -> dict[str, str]:
    """A row for each of these signals, if there is a model."""
    if evidence.problem.model is None:
        return {}
    columns = {signal.name: column for column, signal in enumerate(evidence.problem.signals)}
    return {f"Model of {name}": _agreement(evidence, columns[name]) for name in names}


def _agreement(evidence: Evidence, column: int) -> str:
    problem, (x, values, _) = evidence.problem, evidence.series(column)
    if (modelled := surrogate.values_at(problem, column, x)) is None:
        return "none: the model lacks this signal"
    if not len(values):
        return "no reading to compare it with yet"
    gaps, unit = np.abs(values - modelled), words.unit(problem, problem.signals[column].name)
    typical, worst = (words.number(float(f"{gap:.2g}")) + unit for gap in (np.median(gaps), gaps.max()))
    text = f"typically {typical} from the readings, and at worst {worst}"
    is_followed = Fit.of(evidence, subset(evidence), column).posterior.prior.doubt is not None
    return text if is_followed else f"{text}; given up, since it does not explain them"
