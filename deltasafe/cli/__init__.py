"""The `deltasafe` command. Data go to standard output and messages to standard error."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from deltasafe.cli import console, parser
from deltasafe.cli.console import ASSUMPTION, BAD_INPUT, DONE, INTERRUPTED, UNPROVEN, say
from deltasafe.cli.hints import for_shell
from deltasafe.core.errors import AssumptionError, DeltaSafeError, DeltaSafeWarning, FinishedError, UnprovenError

_CODES: dict[type, int] = {AssumptionError: ASSUMPTION, UnprovenError: UNPROVEN}


def main(argv: Sequence[str] | None = None) -> int:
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
            sys.stdout.flush()
            return code
        except FinishedError as error:
            say(f"deltasafe: {for_shell(error, args)}")
            return DONE
        except BrokenPipeError:
            # The reader has gone, as with `| head`. Leave Python nothing to flush.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return BAD_INPUT
        except (DeltaSafeError, OSError, ImportError) as error:
            say(f"deltasafe: error: {for_shell(error, args)}")
            return _CODES.get(type(error), BAD_INPUT)
        except KeyboardInterrupt:
            advice = " The run is saved: the same command resumes it." if args.command == "run" else ""
            say(f"deltasafe: interrupted.{advice}")
            return INTERRUPTED
