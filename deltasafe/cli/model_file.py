"""The file that --model or a problem file names. It is data: the command never runs a model's code."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import takewhile
from typing import Any

from attrs import frozen

from deltasafe.core.errors import InputError
from deltasafe.core.message import Argument, message_of, parts_of
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.model import Model
from deltasafe.search import models
from deltasafe.tables.models import read_model
from deltasafe.text import words


def read(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, with the model in place of its path."""
    path = given.get("model")
    return dict(given) if path is None else {**given, "model": _WithoutOptions(read_model(path))}


@frozen
class _WithoutOptions(models.ModelSource):
    """`init` and `revise` have no flags for columns, so a refusal says how to mend the file instead."""

    source: models.ModelSource

    def _as_model(self, problem: Problem) -> Model:
        try:
            return self.source._as_model(problem)
        except InputError as error:
            parts = parts_of(message_of(error))
            if not any(isinstance(part, Argument) for part in parts):
                raise
            fault, _, _ = "".join(takewhile(lambda part: not isinstance(part, Argument), parts)).rpartition(". ")
            knobs, signals = problem.naming.names or ("x",), [signal.name for signal in problem.signals]
            raise InputError(
                f"{fault}. A model's table needs one header, with {words.names(knobs)} and any of "
                f"{words.names(signals)}, and numbers written like 1234.5."
            ) from None


def outline(model: Model) -> dict[str, Any]:
    """For JSON, in place of the samples."""
    counts = {"samples": len(model.points), "failed": len(model.failed)}
    return {"kind": model.kind, **counts, "signals": list(model.series)}
