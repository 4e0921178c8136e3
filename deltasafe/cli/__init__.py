"""The `deltasafe` command. Data go to standard output and messages to standard error."""

from __future__ import annotations

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from deltasafe.cli import console, parser
from deltasafe.cli.console import ASSUMPTION, BAD_INPUT, DONE, INTERRUPTED, UNPROVEN, say
from deltasafe.cli.hints import for_shell
from deltasafe.cli.processes import Stopped
from deltasafe.core.errors import AssumptionError, DeltaSafeError, DeltaSafeWarning, FinishedError, UnprovenError

_CODES: dict[type, int] = {AssumptionError: ASSUMPTION, UnprovenError: UNPROVEN}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code. Without `argv` it is this process's own, which Ctrl-C ends."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = parser.parse(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", DeltaSafeWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"deltasafe: warning: {for_shell(message, args)}")
        try:
            with console.shown(f"working on {args.command}"):
                code: int = args.handler(args) or 0
            if sys.stdout is not None:
                sys.stdout.flush()
            return code
        except FinishedError as error:
            say(f"deltasafe: {for_shell(error, args)}")
            return DONE
        except BrokenPipeError:  # the reader has gone, as with `| head`
            return BAD_INPUT
        except (DeltaSafeError, OSError, ImportError) as error:
            say(f"deltasafe: error: {for_shell(error, args)}")
            return _CODES.get(type(error), BAD_INPUT)
        except KeyboardInterrupt as interrupt:
            advice = " The run is saved: the same command resumes it." if args.command == "run" else ""
            say(f"deltasafe: interrupted.{advice}")
            if argv is None and os.name == "posix" and not isinstance(interrupt, Stopped):
                _die_of_ctrl_c()
            return INTERRUPTED
        finally:
            _flush()


def _die_of_ctrl_c() -> None:
    """A shell script goes on after Ctrl-C unless its command has died of the signal. The shell then reports 130."""
    _flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)


def _flush() -> None:
    """Drop what cannot be written. Python would try again at its exit, and replace our exit code with 120."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
