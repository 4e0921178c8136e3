"""The commands of a loop that a person or a shell script owns. Each docstring is the command's help."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from deltasafe.cli import hints
from deltasafe.cli.console import say
from deltasafe.core.errors import AssumptionError, InputError
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.reading import Reading
from deltasafe.search.base import state_of
from deltasafe.storage.run import Run, open_run, require_room
from deltasafe.text import advice, alarm, notation, remedies, typos, words


def require_running(state: State) -> None:
    """Raise the alarm again, or say that the search is done."""
    if state.stop_reason == "violation":
        raise alarm.error(state, "The search has stopped.")
    if state.stop_reason:
        raise advice.finished(state)


def ask(args: Namespace) -> None:
    """Print the next setting: a number, or a JSON object for several knobs."""
    time, fixed = notation.moment(args.time), notation.fixed(args.fixed)
    with open_run(args.run) as run:
        require_running(state := state_of(run))
        start = notation.setting("--start", args.start, state.problem)
        if state.open_ask:
            # If the answer cannot be stored, a shell loop must end instead of measuring for ever.
            require_room(run)
        print(notation.show(run.ask(time=time, fixed=fixed, start=start), args.pairs))
        state = state_of(run)
        if args.explain:
            say(str(run.explain()))
        elif state.expires is not None:
            say(f"Measure it by {words.moment(state.expires)}, or ask again.")
    if (asked := state.open_ask) and asked.route and (len(asked.route) > 1 or asked.start != state.position):
        say(f"Do not go straight there: {hints.command('route', args)} prints the stops.")


def route(args: Namespace) -> None:
    """Print the stops on the way to the open ask, or when done to the recommendation.

    There is one stop a line, and the last is the destination. Nothing is changed.
    """
    if args.retreat and args.end is not None:
        raise InputError("--retreat ends at a safe point, so it takes no --end.")
    with open_run(args.run) as run:
        problem = state_of(run).problem
        start, end = notation.setting("--start", args.start, problem), notation.setting("--end", args.end, problem)
        stops = run.retreat(start) if args.retreat else run.route(start, end, time=notation.moment(args.time))
    print(*(notation.show(stop, args.pairs) for stop in stops), sep="\n")
    if args.retreat:
        say("These stops go back the way that the rig came. They are not certified.")
    state = state_of(run)
    if (problem.sweeps or problem.limits_steps) and (args.retreat or end is not None or state.stop_reason):
        told = hints.command("ask", args, "--start", notation.show(stops[-1], as_pairs=True))
        say(f"If you take the rig there, say so at the next ask: {told}.")


def tell(args: Namespace) -> None:
    """Answer the open ask with a reading, or say that the measurement failed."""
    if not args.failed and (args.y is None or args.reason or args.give_up):
        raise InputError(
            "tell needs the setting X and the reading Y, or else --failed (with --reason or --give-up, if you like)."
        )
    y, signals = _values("Y", args)
    time = notation.moment(args.time)
    with open_run(args.run) as run, _echoing(run, args) as state:
        x = notation.setting("X", args.x, state.problem)
        if state.open_ask is None:
            require_running(state)
        if args.failed or y is None:
            run.tell_failed(args.reason, x=x, y=y, signals=signals, give_up=args.give_up, time=time)
            say(f"Noted the failure. {'The ask stays open' if state_of(run).open_ask else 'That ask is closed'}.")
        else:
            run.tell(x, y, signals, time=time)


def correct(args: Namespace) -> None:
    """Mend a mistyped reading, by default the last one.

    What you do not give carries over. The old reading is kept and proves nothing, and the open ask is withdrawn.
    """
    y, signals = _values("--y", args)
    if args.index is not None and not args.index.strip().isdecimal():
        raise InputError(f"INDEX is a reading's number; got {args.index.strip()!r}. The right value goes after --y.")
    with open_run(args.run) as run, _echoing(run, args) as state:
        if not state.evidence.readings:
            raise InputError("There is no reading to correct yet.")
        index = len(state.evidence.readings) - 1 if args.index is None else int(args.index)
        run.correct(index, x=notation.setting("--x", args.x, state.problem), y=y, signals=signals)
    if state.open_ask and not state.stop_reason:
        say(f"The ask at {words.point(state.problem, state.open_ask.point)} is withdrawn: do not measure there.")


def _values(name: str, args: Namespace) -> tuple[float | None, dict[str, float]]:
    signals = {
        signal: notation.number(f"--signal {signal}", text) for signal, text in notation.named(args.signal).items()
    }
    return None if args.y is None else notation.number(name, args.y), signals


@contextmanager
def _echoing(run: Run[Any, Any], args: Namespace) -> Iterator[State]:
    """Show what was stored, also ahead of an alarm, so that a typo is seen while the meter still shows the truth."""

    def echo() -> Reading | None:
        run.close()  # from here on it shows this call's outcome, whatever other processes add
        if len(run.readings) == len(before.evidence.readings):
            return None
        reading = run.readings[-1]
        text = f"Reading {reading.index}: {_described(before.problem, reading)}."
        if (old := reading.replaces) is not None:
            text += f" It replaces reading {old}: {_described(before.problem, run.readings[old])}."
        say(text)
        return reading

    before = state_of(run)
    try:
        yield before
    except AssumptionError:
        echo()
        raise
    if reading := echo():
        for name, warning in typos.suspects(before, reading):
            mend = hints.for_shell(remedies.correction(reading.index, name).text, args)
            say(f"deltasafe: warning: {warning} If it is a typo, mend it before the next ask: {mend}.")
    if reason := state_of(run).stop_reason:
        say(f"The search is done ({reason}). See {hints.command('status', args)}.")


def _described(problem: Problem, reading: Reading) -> str:
    listed = (f"{name} = {words.number(value)}{words.unit(problem, name)}" for name, value in reading.values)
    return f"{', '.join(listed)} at {words.point(problem, reading.point)}"
