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
from deltasafe.search import arguments
from deltasafe.search.terms import Limit, Linear
from deltasafe.strategies.paper import Paper

Data = dict[str, Any]


def encode_problem(statement: Stated | State) -> Data:
    given = arguments.from_statement(statement)
    return {name: encode(value) for name, value in given.items() if value or not arguments.ALL[name].omits_default}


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
