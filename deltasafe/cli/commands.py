"""The commands that work on a run file or a table. Each docstring is the command's help."""

from __future__ import annotations

import json
import os
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from deltasafe.cli import model_file, problems
from deltasafe.cli.console import ASSUMPTION, say, write_table
from deltasafe.cli.hints import command, for_shell
from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError, StorageError
from deltasafe.core.machine import steps
from deltasafe.core.problem import forms
from deltasafe.core.problem.definition import OBJECTIVE
from deltasafe.estimation import estimates as scans
from deltasafe.search import arguments, plain, records, revisions, saved
from deltasafe.search.base import seconds, state_of
from deltasafe.search.result import Result, TunerResult, summary_of
from deltasafe.storage.audit import crossings, verdict
from deltasafe.storage.database import Database
from deltasafe.storage.run import Run, create, open_run
from deltasafe.tables import readings as tables
from deltasafe.text import cautions, notation, words


def init(args: Namespace) -> None:
    """Create a run file. It never overwrites one."""
    given = problems.stated(args, {})
    missing = [problems.flag(p.name) for p in arguments.PARAMETERS if p.required and p.name not in given]
    if missing and not args.config:
        raise InputError(f"init needs {', '.join(missing)}, or else --config FILE.toml.")
    state = steps.start(plain.decode_problem(model_file.read(given)))
    if os.path.lexists(args.run) or not create(Path(args.run), state):
        raise StorageError(f"{args.run} exists already, and init never overwrites. Choose another name.")
    _warn(cautions.of_statement(state, "revise"))
    say(f"Created {args.run}. Run {command('ask', args)} for the first setting.")


def _warn(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, DeltaSafeWarning, stacklevel=2)


def _described(run: Run[Any, Any], result: Result | TunerResult, args: Namespace) -> str:
    """The result, and the assumptions behind it, which someone at a terminal has no script to look up in."""
    problem, given = state_of(run).problem, arguments.from_statement(state_of(run))
    summary = summary_of(result)
    lines = [for_shell(summary.text(), args)]
    for signal in problem.signals:
        if signal.name in summary.left_out:
            continue
        guards = "".join(f"; keeping {words.guard(problem, g)}" for g in problem.guards if g.signal is signal)
        stated = ", ".join(_listed(forms.from_signal(problem.naming, signal)))
        lines.append(f"Assumed for {signal.name}: {stated or 'nothing'}{guards}.")
    if summary.left_out:
        lines.append(f"For the other {len(summary.left_out)} limits, add --json, or write a report.")
    others = _listed({p.name: given[p.name] for p in arguments.held_by("knob") if given[p.name]})
    others += _listed({p.name: given.get(p.name) for p in arguments.held_by("problem") if p.matters(problem)})
    for constraint in given.get("constraints", ()):
        sides = " ".join(_listed({"at_least": constraint.at_least, "at_most": constraint.at_most}))
        others.append(f"constraint {notation.written(constraint.weights)} {sides}")
    if others:
        lines.append(f"Also stated: {'; '.join(others)}.")
    return "\n".join(lines)


def _listed(given: dict[str, Any]) -> list[str]:
    """Each argument that is set, with its value as a flag takes it."""
    used = {name: value for name, value in given.items() if value is not None and value is not False}
    return [name if value is True else f"{name} {notation.written(value)}" for name, value in used.items()]


def status(args: Namespace) -> None:
    """Print the result so far, and the assumptions in force.

    The JSON has the result's fields, and done, phase, open_ask, expires, position, fixed, problem and crossings.
    It exits with 0 in any state. A script sees an alarm in "stop_reason", and readings past a limit in "crossings".
    """
    now = seconds(notation.moment(args.time))
    with open_run(args.run) as run:
        result = run.result(time=now, fixed=notation.fixed(args.fixed))
    state = state_of(run)
    problem, ask = state.problem, None if state.stop_reason else state.open_ask
    expires = state.expires if ask else None
    if not args.json:
        print(_described(run, result, args))
        if ask and expires is not None and now > expires:
            print(f"The ask at {words.point(problem, ask.point)} has expired. Ask again before you measure.")
        elif ask:
            print(f"Waiting for a reading at {words.point(problem, ask.point)}.")
        return
    names = ["x", "y", "y_bounds", "gap", "measurements", "stop_reason", "proven", "risk", "learnt", "signals"]
    names += ["safe_intervals", "candidate_intervals"] if isinstance(result, Result) else []
    fields: dict[str, Any] = {name: getattr(result, name) for name in names}
    for name in ("best_reading", "best_before_alarm"):
        best = getattr(result, name)
        fields[name] = best and {"index": best.index, "x": best.x, "y": best.y, "signals": best.signals}
    fields |= {"done": bool(state.stop_reason), "phase": str(state.phase)}
    fields |= {"open_ask": ask and problem.naming.setting(ask.point), "expires": expires}
    fields["position"] = problem.naming.setting(state.position)
    fields["fixed"] = {problem.knobs[k].name: value for k, value in state.fixed}
    fields["crossings"] = list(crossings(records.encode(state.history, problem)))
    fields["problem"] = plain.encode_problem(state)
    if problem.model:
        fields["problem"]["model"] = model_file.outline(problem.model)
    print(json.dumps(fields, allow_nan=False))


def revise(args: Namespace) -> None:
    """Go on under new assumptions, with every reading kept.

    What you do not name stays as it is: other knobs' values, other limits, a limit's other keys and other constraints.
    A constraint is known by its weights, and goes when both its sides are none.
    Safe points replace the old ones, and you declare them safe under the new limits. The open ask is withdrawn.
    With no flags, a finished search starts its phases again.
    """
    with open_run(args.run) as run:
        held = plain.encode_problem(state_of(run))
        dropped = checks.keyed("--drop-limit", dict.fromkeys(args.drop_limit), "limit", held["limits"], complete=False)
        for key in ("limits", "units"):
            held[key] = {name: part for name, part in held[key].items() if name not in dropped}
        changes = {"limits": held["limits"]} | problems.stated(args, held)
        old = state_of(run)
        sampled = revisions.with_samples(old, plain.decode_arguments(model_file.read(changes)))
        # Python takes every limit that it is given for a new statement, but here only what was typed is one.
        with warnings.catch_warnings(action="ignore", category=DeltaSafeWarning):
            run.revise(**sampled, discard=args.discard or ())
        typed = problems.stated(args, {"bounds": held["bounds"]})
        signals = {OBJECTIVE: typed, **(typed.get("limits") or {})}
        restated = [name for name, keys in signals.items() if "lipschitz" in keys]
        _warn(revisions.warnings_of(old, state_of(run), changes, "revise", restated, dropping=dropped))
        say(_described(run, run.result(), args))


def _table_options(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("x", "y", "decimal", "scan", "time", "time_format", "time_zone")}


def import_table(args: Namespace) -> None:
    """Add a table of earlier readings: all of its rows, or none."""
    with open_run(args.run) as run:
        count = tables.import_csv(run, args.file, signals=notation.named(args.signal), **_table_options(args))
    source = "" if args.scan is None else f" from scan {args.scan}"
    say(f"Imported {words.count(count, 'reading')}{source}.")


def export_table(args: Namespace) -> None:
    """Write every reading as CSV."""
    with open_run(args.run) as run:
        if args.file in (None, "-"):
            write_table(tables.to_csv(run))
        else:
            tables.export_csv(run, args.file)


def estimate(args: Namespace) -> None:
    """Suggest lipschitz and noise_bound from a scan, or with --time a drift from a log."""
    noise = None if args.noise_bound is None else notation.number("--noise-bound", args.noise_bound)
    print(scans.estimate(args.file, noise_bound=noise, **_table_options(args)))


def audit(args: Namespace) -> int:
    """Prove again, in exact arithmetic, that each ask was safe under the assumptions of its time.

    Any reading past a limit comes first. It does not change the exit code: status --json lists them as "crossings".
    """
    database = Database(Path(args.run))
    try:
        events, _ = database.transact(lambda: database.read(0), write=False)
    finally:
        database.close()
    with saved.damage(database.title):
        lines, passed = verdict(record for _, record in events)
        crossed = crossings(record for _, record in events)
    print(*lines, sep="\n")
    if crossed:
        say(f"The exit code judges only the proofs. {command('status', args, '--json')} lists crossings for scripts.")
    if any(record.get("target") == "Done:violation" for _, record in events):
        caveat = "The readings later contradicted those assumptions, so an ask that passed may still have been unsafe"
        if any(record.get("event") == "correction" for _, record in events):
            caveat += ", unless the cause was a typo that has been corrected since"
        say(f"{caveat}.")
    return 0 if passed else ASSUMPTION
