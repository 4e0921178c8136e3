"""`model=`: each kind of model as samples, which are all that a search keeps of it."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.learning import glitches
from deltasafe.core.machine.state import State
from deltasafe.core.message import message_of
from deltasafe.core.problem.definition import OBJECTIVE, Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.model import MOST_SAMPLES, Model
from deltasafe.strategies import sampling
from deltasafe.text import words
from deltasafe.text.progress import Progress

Row = tuple[Point, Mapping[str, float]]
_KINDS = "a function of the setting, an earlier search or run, or what read_model() returns"


class ModelSource(ABC):
    """What can be given as `model=`, beside a function."""

    @abstractmethod
    def _as_model(self, problem: Problem) -> Model:
        """The samples, for a search on this problem."""


def sampled(given: object, problem: Problem) -> Model | None:
    """This may take long, so no lock must be held. InputError if the model is refused."""
    if given is None or isinstance(given, Model):
        return given
    if isinstance(given, ModelSource):
        return given._as_model(problem)
    if isinstance(given, str | os.PathLike):
        raise InputError(f"model cannot be a path. Give model=read_model({os.fspath(given)!r}).")
    if hasattr(given, "columns") and not callable(given):
        raise InputError("model cannot be a data frame. Give model=read_model(frame).")
    if not callable(given) or isinstance(given, type):
        raise checks.refuse("model", given, _KINDS)
    return _of_a_function(given, problem)


def of_rows(kind: str, problem: Problem, rows: Iterable[Row], failed: Iterable[Point] = ()) -> Model:
    """Rows with no values are left out."""
    kept = [(point, values) for point, values in rows if values]
    if len(kept) > MOST_SAMPLES:
        raise InputError(f"A model may have at most {MOST_SAMPLES:,} rows; this one has {len(kept):,}. Thin it out.")
    names = [signal.name for signal in problem.signals]
    if not any(problem.covers(point) and any(name in values for name in names) for point, values in kept):
        listed = " or ".join(map(repr, names))
        raise InputError(f"The model has no usable sample: none lies within the bounds and has a value of {listed}.")
    given = sorted({name for _, values in kept for name in values})
    columns = tuple((name, tuple(values.get(name) for _, values in kept)) for name in given)
    knobs = tuple(knob.name for knob in problem.knobs)
    return Model(kind, knobs, tuple(point for point, _ in kept), columns, tuple(failed)[-MOST_SAMPLES:])


def of_a_search(state: State, problem: Problem) -> Model:
    """Its newest readings, without those that are discarded and without glitches."""
    theirs, ours = ([knob.name for knob in each.knobs] for each in (state.problem, problem))
    if theirs != ours:
        raise InputError(f"The model's knobs must be {', '.join(map(repr, ours))}; got {', '.join(map(repr, theirs))}.")
    evidence = state.evidence
    rows, columns = glitches.find(evidence).nonzero()
    suspect = {(int(evidence.indices[r]), state.problem.signals[c].name) for r, c in zip(rows, columns, strict=True)}
    readings = [reading for reading in evidence.readings if not reading.discarded][-MOST_SAMPLES:]
    kept = ((r.point, {name: v for name, v in r.values if (r.index, name) not in suspect}) for r in readings)
    return of_rows("search", problem, kept, state.setbacks.given_up)


def _of_a_function(function: Callable[[Any], Any], problem: Problem) -> Model:
    failures: dict[Point, Exception] = {}
    most = sampling.most_calls(problem)
    with Progress("Sampling the model", most) as progress:

        def call(point: Point) -> dict[str, float]:
            values, failure = _called(function, problem, point)
            if failure:
                failures[point] = failure
            progress.advance()
            return values

        samples: sampling.Samples = {}
        for point in dict.fromkeys(map(problem.snap, problem.safe_points)):
            # A few safe points will do, but the model is not refused while any is untried.
            if len(samples) < (most // 4 if any(samples.values()) else most):
                samples[point] = call(point)
        if not any(samples.values()):
            point, failure = next(iter(failures.items()))
            cause = message_of(failure) if isinstance(failure, InputError) else f"it raised {failure!r}."
            where = words.point(problem, point)
            raise InputError(f"The model gave no value at any safe point. At {where}, " + cause) from failure
        samples = sampling.explore(problem, samples, call)
    return of_rows("function", problem, samples.items(), failures)


def _called(
    function: Callable[[Any], Any], problem: Problem, point: Point
) -> tuple[dict[str, float], Exception | None]:
    """The finite values that the function gives, and what went wrong if anything did. An unknown signal is refused."""
    try:
        returned = function(problem.naming.setting(point))
    except Exception as error:
        return {}, error
    y, signals = returned if isinstance(returned, tuple | list) and len(returned) == 2 else (returned, None)
    if isinstance(y, Mapping) or not isinstance(signals, Mapping | None):
        raise checks.refuse("What the model returns", returned, "y, or y and a dict of the limits' signals")
    names = [limit.name for limit in problem.limits]
    given = {OBJECTIVE: y, **checks.keyed("What the model returns", signals or {}, "signal", names, complete=False)}
    values: dict[str, float] = {}
    failure: Exception | None = None
    for name, value in given.items():
        try:
            if value is not None:
                values[name] = checks.number("its y" if name == OBJECTIVE else f"its signal {name!r}", value)
        except InputError as error:
            failure = error
    return values, failure or (None if values else InputError("it returned None."))
