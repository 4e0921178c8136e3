"""Where the library suggests a Python call, the command that does the same."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterable

from deltasafe.cli import problems
from deltasafe.cli.messages import quoted
from deltasafe.core.errors import AssumptionError
from deltasafe.core.state import State
from deltasafe.text import alarm
from deltasafe.text.remedies import Remedy


def command(verb: str, args: Namespace, *words: str) -> str:
    path = getattr(args, "run", "RUN")
    return f"`{' '.join(map(quoted, ['deltasafe', verb, f'./{path}' if path.startswith('-') else path, *words]))}`"


def for_shell(message: object, args: Namespace, state: State | None = None) -> str:
    """`state` is the one that the message describes, if it may quote an alarm."""
    halted = alarm.error(state, "", "revise") if state and state.stop_reason == "violation" else message
    remedies: Iterable[Remedy] = halted.remedies if isinstance(halted, AssumptionError) else ()
    phrases = _phrases(args) | {each.text: remedy(each, args) for each in remedies}
    known = "|".join(map(re.escape, sorted(phrases, key=len, reverse=True)))
    # One pass, so that nothing in a file's or a limit's name is taken for a call.
    return re.sub(
        rf"{known}|Drift\(per_hour=([\d.e+-]+)\)",
        lambda match: phrases.get(match[0]) or f"a drift of {match[1]} per hour",
        str(message),
    )


def remedy(offer: Remedy, args: Namespace) -> str:
    if offer.correct:
        index, signal = offer.correct
        value = ["--y", "VALUE"] if signal == "objective" else ["--signal", f"{signal}=VALUE"]
        return command("correct", args, str(index), *value)
    changes = offer.changes or {}
    # A revision that was refused has changed nothing, so its own flags are still needed. Later flags win.
    words = problems.typed(args, safe_points="safe_points" not in changes) if args.command == "revise" else []
    words += problems.as_flags(changes) + ["--discard", *map(str, offer.discard)] * bool(offer.discard)
    return command("revise", args, *words)


def _phrases(args: Namespace) -> dict[str, str]:
    revisions = {
        "": (),
        "...": ("...",),
        "budget=...": ("--budget", "N"),
        "drift=Drift(per_hour=...)": ("--drift", "PER_HOUR"),
    }
    calls = {
        f"{verb}({given})": command("revise", args, *words)
        for given, words in revisions.items()
        for verb in ("revise", "revised")
    }
    return calls | {
        "result()": command("status", args),
        "Call ask()": f"Run {command('ask', args)}",
        "ask(start=...)": command("ask", args, "--start", "X"),
        "retreat()": command("route", args, "--retreat"),
        "give an end": "give --end",
        "route()": "route",
        "correct() needs the right x, y or signals": "correct needs the right --x, --y or --signal",
        "add_reading()": "`deltasafe import`",
        "tell()": "tell",
        "tell_failed()": "tell --failed",
        "state sweeps=True": f"say so with {command('revise', args, '--sweeps')}",
        "a Drift(per_hour=..., at_most=...)": "a table such as { per_hour = 0.1, at_most = 0.5 }",
        "(convert it with float())": "(remove the quotes)",
    }
