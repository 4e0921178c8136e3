"""The constructors' arguments as plain data, as JSON and TOML hold them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.machine.history import Stated
from deltasafe.core.machine.state import State
from deltasafe.core.message import message_of
from deltasafe.core.problem import forms
from deltasafe.core.problem.assumptions import Drift
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.model import KINDS, Model
from deltasafe.search import arguments
from deltasafe.search.terms import Limit, Linear
from deltasafe.strategies.paper import Paper

Data = dict[str, Any]


def encode_problem(statement: Stated | State) -> Data:
    given = arguments.from_statement(statement)
    model, calls = given.pop("model"), given.pop("model_calls")
    plain = {name: encode(value) for name, value in given.items() if value or not arguments.ALL[name].omits_default}
    if calls != arguments.MODEL_CALLS:
        plain["model_calls"] = calls
    return plain | ({"model": _encode_model(model)} if model else {})


def _encode_model(model: Model) -> Data:
    """Each table is stored as columns."""
    return {
        "kind": model.kind,
        "x": dict(zip(model.knobs, model.x.T.tolist(), strict=True)),
        "values": {name: list(values) for name, values in model.values},
        "failed": dict(zip(model.knobs, model.failures.T.tolist(), strict=True)),
    }


def _decode_model(stored: Data, problem: Problem) -> Model:
    knobs = tuple(knob.name for knob in problem.knobs)

    def points(columns: Data) -> tuple[Point, ...]:
        return tuple(zip(*([checks.number("A sample", x) for x in columns[knob]] for knob in knobs), strict=True))

    values = tuple(
        (name, tuple(None if value is None else checks.number("A sample", value) for value in column))
        for name, column in sorted(stored["values"].items())
    )
    model = Model(stored["kind"], knobs, points(stored["x"]), values, points(stored["failed"]))
    if model.kind not in KINDS or any(len(column) != len(model.points) for _, column in values):
        raise ValueError("its model is not a table of samples")
    return model


def decode_stored(given: Mapping[str, Any]) -> Stated:
    """The inverse of `encode_problem`. Only here may a model be a table of samples."""
    statement = decode_problem({**given, "model": None})
    if given.get("model") is None:
        return statement
    problem = attrs.evolve(statement.problem, model=_decode_model(given["model"], statement.problem))
    return attrs.evolve(statement, problem=problem)


def encode(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(encode, value))
    if not attrs.has(type(value)):
        return value
    fields = encode(attrs.asdict(value, recurse=False))
    if isinstance(value, forms.Form):
        return {value.TAG: True} | fields
    if isinstance(value, Paper):
        return {"name": "paper"} | fields
    return fields


def decode_problem(given: Mapping[str, Any]) -> Stated:
    return arguments.to_statement(decode_arguments(given), several=isinstance(given.get("bounds"), Mapping))


def decode_arguments(plain: Mapping[str, Any]) -> Data:
    """A constructor's arguments. Whatever is not plain data for one of the terms is left for it to judge."""
    given = _assumptions(checks.keyed("The problem", plain, "argument", arguments.ALL, complete=False))
    if isinstance(limits := given.get("limits"), Mapping):
        given["limits"] = {name: _term(Limit, f"limits[{name!r}]", fields) for name, fields in limits.items()}
    if isinstance(linear := given.get("constraints"), list):
        given["constraints"] = [_term(Linear, f"constraints[{i}]", fields) for i, fields in enumerate(linear)]
    if isinstance(strategy := given.get("strategy"), Mapping):
        fields = dict(checks.keyed("strategy", strategy, "key", ("name", "repeats", "spread"), complete=False))
        if str(fields.pop("name", None)).lower() != "paper":
            raise checks.refuse("strategy's name", strategy.get("name"), "'paper', the one strategy with settings")
        given["strategy"] = Paper(**fields)
    return given


def _assumptions(fields: Mapping[str, Any]) -> Data:
    """The fields, with what is assumed of a signal turned from plain data into its objects."""
    given = dict(fields)
    for name in ("lipschitz", "noise_bound"):
        if form := forms.form_of(given.get(name)):
            given[name] = _term(form, name, {key: item for key, item in given[name].items() if key != form.TAG})
    if isinstance(given.get("drift"), Mapping):
        given["drift"] = _term(Drift, "drift", given["drift"])
    return given


def _term(kind: type[Any], name: str, fields: object) -> Any:
    """An object of an attrs class. A required field that is missing is passed as None, to be refused by its name."""
    known = attrs.fields_dict(kind)
    required = [key for key, field in known.items() if field.default is attrs.NOTHING]
    given = checks.keyed(name, fields, "key", known, complete=False)
    try:
        return kind(**dict.fromkeys(required) | _assumptions(given))
    except InputError as error:
        raise InputError(f"In {name}: " + message_of(error)) from None
