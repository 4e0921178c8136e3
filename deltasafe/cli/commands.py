"""The commands that work on a run file or a table. Each docstring is the command's help."""

from __future__ import annotations

import json
import os
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from deltasafe.cli import pictures, problems, values
from deltasafe.cli.messages import ASSUMPTION, for_shell, say, write_table
from deltasafe.core import checks, steps
from deltasafe.core.errors import DeltaSafeWarning, InputError, StorageError
from deltasafe.core.state import State
from deltasafe.search import plain, saved
from deltasafe.search.result import Result, TunerResult
from deltasafe.storage.audit import verdict
from deltasafe.storage.database import Database
from deltasafe.storage.run import create, open_run
from deltasafe.tables import estimates as scans
from deltasafe.tables import readings as tables
from deltasafe.text import advice, alarm, words


def init(args: Namespace) -> None:
    """Create a run file. It never overwrites one."""
    given = problems.given(args)
    flags = {
        "bounds": "--bounds",
        "safe_points": "--safe-point",
        "lipschitz": "--lipschitz",
        "noise_bound": "--noise-bound",
    }
    if not args.config and (missing := [flag for name, flag in flags.items() if name not in given]):
        raise InputError(f"init needs {', '.join(missing)}, or else --config FILE.toml.")
    problems.decoded(given)
    state = steps.start(plain.decode_problem(given))
    if os.path.lexists(args.run) or not create(Path(args.run), state):
        raise StorageError(f"{args.run} exists already, and init never overwrites. Choose another name.")
    say(for_shell(f"Created {args.run}. Call ask() for the first setting.", args.run))


def require_running(state: State) -> None:
    if state.stop_reason == "violation":
        raise alarm.error(state, "The search has stopped.")
    if state.stop_reason:
        raise advice.finished(state)


def ask(args: Namespace) -> None:
    """Print the next setting: a number, or a JSON object for several knobs."""
    with open_run(args.run) as run:
        require_running(run._state)
        if run._state.open_ask:
            # If the answer cannot be stored, a shell loop must end instead of measuring for ever.
            run._database.require_room()
        print(values.show(run.ask(), args.pairs))
        if args.explain:
            say(str(run.explain()))


def tell(args: Namespace) -> None:
    """Answer the open ask with a reading, or say that the measurement failed."""
    if not args.failed and (args.y is None or args.reason):
        raise InputError("tell needs the setting X and the reading Y, or else --failed (with a --reason, if you like).")
    y = None if args.y is None else values.number("Y", args.y)
    signals = {name: values.number(f"--signal {name}", text) for name, text in values.named(args.signal).items()}
    with open_run(args.run) as run:
        x = values.setting("X", args.x, run._state.problem)
        if run._state.open_ask is None:
            require_running(run._state)
        if args.failed or y is None:
            run.tell_failed(args.reason, x=x, y=y, signals=signals)
        else:
            run.tell(x, y, signals)


def _described(result: Result | TunerResult, path: str) -> str:
    """The result, and the assumptions behind it, which someone at a terminal has no script to look up in."""
    problem, lines = result._state.problem, [for_shell(result, path)]
    for signal in problem.signals:
        guards = "".join(f"; keeping {guard}" for guard in problem.guards if guard.signal is signal)
        slopes, noise = words.literal(problem.naming.setting(signal.slopes)), words.number(signal.noise_bound)
        lines.append(f"Assumed for {signal.name}: lipschitz {slopes}, noise_bound {noise}{guards}.")
    return "\n".join(lines)


def status(args: Namespace) -> None:
    """Print the result so far."""
    with open_run(args.run) as run:
        result = run.result()
    state = result._state
    asked = state.problem.naming.setting(state.open_ask.point) if state.open_ask and not state.stop_reason else None
    if not args.json:
        print(_described(result, args.run))
        if asked is not None:
            print(f"Waiting for a reading at {words.setting(asked)}.")
        return
    names = ["x", "y", "y_bounds", "gap", "measurements", "stop_reason"]
    names += ["safe_intervals", "candidate_intervals"] if isinstance(result, Result) else []
    fields: dict[str, Any] = {name: getattr(result, name) for name in names}
    best = result.best_reading
    fields["best_reading"] = best and {"index": best.index, "x": best.x, "y": best.y, "signals": best.signals}
    fields |= {"done": bool(state.stop_reason), "phase": str(state.phase), "open_ask": asked}
    fields["problem"] = plain.encode_problem(state)
    print(json.dumps(fields, allow_nan=False))


def plot(args: Namespace) -> None:
    """Save a picture of the run. It needs matplotlib."""
    with open_run(args.run) as run:
        pictures.save(pictures.of_search(run), args.file)


def revise(args: Namespace) -> None:
    """Go on under new assumptions, with every reading kept.

    What you do not name stays as it is, limits too. The open ask is withdrawn.
    With no flags, a finished search starts its phases again.
    """
    changes = problems.given(args)
    with open_run(args.run) as run:
        limits, given = plain.encode_problem(run._state)["limits"], changes.get("limits", {})
        for name in checks.keyed("--drop-limit", dict.fromkeys(args.drop_limit), "limit", limits, complete=False):
            del limits[name]
        if isinstance(given, dict):
            merged = {k: {**limits.get(k, {}), **v} if isinstance(v, dict) else v for k, v in given.items()}
            changes["limits"] = limits | merged
        with warnings.catch_warnings(action="ignore", category=DeltaSafeWarning):  # a limit goes only on request here
            run.revise(**problems.decoded(changes), discard=args.discard or ())
        say(_described(run.result(), args.run))


def _table_options(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("x", "y", "decimal", "scan", "time", "time_format", "time_zone")}


def import_table(args: Namespace) -> None:
    """Add a table of earlier readings: all of its rows, or none."""
    with open_run(args.run) as run:
        count = tables.import_csv(run, args.file, signals=values.named(args.signal), **_table_options(args))
    say(f"Imported {words.count(count, 'reading')}.")


def export_table(args: Namespace) -> None:
    """Write every reading as CSV."""
    with open_run(args.run) as run:
        if args.file in (None, "-"):
            write_table(tables.to_csv(run))
        else:
            tables.export_csv(run, args.file)


def estimate(args: Namespace) -> None:
    """Suggest lipschitz and noise_bound from a scan, or with --time a drift from a log."""
    noise = None if args.noise_bound is None else values.number("--noise-bound", args.noise_bound)
    print(scans.estimate(args.file, noise_bound=noise, **_table_options(args)))


def audit(args: Namespace) -> int:
    """Prove again, in exact arithmetic, that each ask was safe under the assumptions of its time."""
    database = Database(Path(args.run))
    try:
        events, _ = database.transact(lambda: database.read(0), write=False)
    finally:
        database.close()
    with saved.damage(database.title):
        lines, passed = verdict(record for _, record in events)
    print(*lines, sep="\n")
    if any(record.get("target") == "Done:violation" for _, record in events):
        say("The readings later contradicted those assumptions, so an ask that passed may still have been unsafe.")
    return 0 if passed else ASSUMPTION
