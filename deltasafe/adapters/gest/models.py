"""A model that goes by the VOCS's names, as the search inside takes it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from attrs import evolve
from gest_api import vocs as standard

from deltasafe.adapters.gest.terms import Terms
from deltasafe.core import checks
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.tables.models import TableModel


def translated(model: object, vocs: standard.VOCS) -> object:
    """A search or a run has the inner names already. Whatever is no model is left for the search to refuse."""
    terms = Terms.of(vocs)
    if isinstance(model, TableModel):
        lone_knob = {"x": next(iter(terms.domains))} if len(terms.domains) == 1 else {}
        return evolve(model, aliases=lone_knob | terms.outputs)
    if callable(model) and not isinstance(model, type):
        return _of_a_setting(model, terms, {name: constant.value for name, constant in vocs.constants.items()})
    return model


def _of_a_setting(function: Callable[..., Any], terms: Terms, constants: Mapping[str, object]) -> Callable[[Any], Any]:
    """The function is called like an evaluator. As in a result, outputs that are not guarded or tuned are ignored."""
    outputs = list(dict.fromkeys(terms.outputs.values()))

    def model(setting: Any) -> Any:
        result = function({**terms.by_variable(setting), **constants})
        if not isinstance(result, Mapping) or not any(output in result for output in outputs):
            raise checks.refuse("its result", result, f"a dict with {' or '.join(map(repr, outputs))}")
        signals = {signal: result.get(output) for signal, output in terms.outputs.items()}
        return signals.pop(OBJECTIVE), signals

    return model
