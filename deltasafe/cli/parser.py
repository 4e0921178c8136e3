"""The commands and their flags."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

import deltasafe
from deltasafe.cli import asking, commands, measuring, problems, reporting, showcase

_EPILOG = """example:
  deltasafe init run.db --bounds 0 10 --safe-point 5 --lipschitz 2 --noise-bound 0.1 --threshold 0 --budget 40
  deltasafe run run.db -- ./measure {x}

exit codes: 0 fine, 2 bad input or file, 3 the search is done, 4 an assumption failed,
  5 no certified way or setting, 130 interrupted"""

# The flags that several commands take.
_REPEATABLE: dict[str, Any] = {"metavar": "NAME=V", "action": "append", "default": []}
_SHARED: dict[str, dict[str, Any]] = {
    "--pairs": {"action": "store_true", "help": "write a setting as kp=1,ki=0.1 and not as JSON"},
    "--time": {"metavar": "TIME", "help": "in place of now: POSIX seconds, or as in 2025-03-01T09:30+01:00"},
    "--start": {"metavar": "X", "help": "where the rig is, if you have moved it yourself"},
    "--fixed": {**_REPEATABLE, "help": "give a knob this value; repeatable"},
    "--signal": {**_REPEATABLE, "help": "a limit's reading; repeatable"},
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words, program = list(argv), []
    if words[:1] == ["run"] and "--" in words:
        words, program = words[: words.index("--")], words[words.index("--") + 1 :]
    # argparse takes -1.5e-3 for a flag, but not with a space before it.
    words = [f" {word}" if re.match(r"-(\.?\d|inf|nan)", word, re.IGNORECASE) else word for word in words]
    root, parsers = build()
    if words and words[0] in parsers:
        args = parsers[words[0]].parse_intermixed_args(words[1:])
    else:
        args = root.parse_args(words)
    args.program = program
    return args


def build() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The main parser, and each command's by its name."""
    raw = argparse.RawDescriptionHelpFormatter
    root = argparse.ArgumentParser("deltasafe", description=deltasafe.__doc__, epilog=_EPILOG, formatter_class=raw)
    root.add_argument("--version", action="version", version=f"deltasafe {deltasafe.__version__}")
    group = root.add_subparsers(metavar="COMMAND", required=True)

    def command(
        name: str, handler: Callable[[argparse.Namespace], int | None], *examples: str, run: bool = True
    ) -> argparse.ArgumentParser:
        text, epilog = handler.__doc__ or "", "example:" + "".join(f"\n  deltasafe {name} {e}" for e in examples)
        description = re.sub(r"\n +", "\n", text)
        # Without abbreviations, a flag added later cannot break a script.
        sub = group.add_parser(
            name,
            help=text.split("\n")[0],
            description=description,
            epilog=epilog,
            formatter_class=raw,
            allow_abbrev=False,
        )
        sub.set_defaults(handler=handler, command=name)
        if run:
            sub.add_argument("run", metavar="RUN", help="the run file")
        return sub

    sub = command("demo", showcase.demo, "5", "12 --strategy paper --budget 200", run=False)
    sub.add_argument("problem", metavar="N", type=int, nargs="?", help="the paper's problem N, from 1 to 18")
    sub.add_argument("--budget", type=int, default=30, help="the most measurements (default 30)")
    sub.add_argument("--strategy", choices=("guided", "paper"), default="guided")
    sub.add_argument("--seed", type=int, default=0, help="picks the noise, and with N the safe points")
    sub.add_argument("--plot", metavar="FILE", help="where to save the picture (default deltasafe-demo.png)")

    flags = "run.db --bounds 0 10 --safe-point 5 --lipschitz 2 --noise-bound 0.1 --threshold -1.5e-3"
    learning = "run.db --bounds 0 100 --safe-point 45 --lipschitz learn --noise-bound learn --threshold 1 --budget 50"
    limited = (
        "run.db --bounds 0 10 --safe-point 2 --budget 30 --limit heat at_most 40 \\\n"
        "    --limit heat lipschitz slopes:0:4 --limit heat noise_bound gaussian:0.2"
    )
    problems.add_flags(command("init", commands.init, limited, flags, learning, "run.db --config rig.toml"))

    sub = command("ask", asking.ask, "run.db", "run.db --fixed room=21.5")
    sub.add_argument("--explain", action="store_true", help="say on standard error why the setting is safe")
    _shared_flags(sub, "--pairs", "--fixed", "--start", "--time")

    sub = command("route", asking.route, "run.db", "run.db --end 45")
    sub.add_argument("--end", metavar="X", help="another destination, such as a safe point to park at")
    sub.add_argument("--retreat", action="store_true", help="back the way that the rig came, which is not certified")
    _shared_flags(sub, "--pairs", "--start", "--time")

    examples = "run.db 5.2 -1.5e-3 --signal temperature=61", "run.db kp=1,ki=0.1 0.4", "run.db --failed"
    sub = command("tell", asking.tell, *examples)
    sub.add_argument("x", metavar="X", nargs="?", help="the setting as it was really made")
    sub.add_argument("y", metavar="Y", nargs="?", help="the reading")
    sub.add_argument("--failed", action="store_true", help="the measurement failed; anything given is still kept")
    sub.add_argument("--reason", default="", help="why it failed")
    sub.add_argument("--give-up", action="store_true", help="do not try this setting again")
    _shared_flags(sub, "--signal", "--time")

    sub = command("correct", asking.correct, "run.db --y 11.32", "run.db 7 --signal temperature=61")
    sub.add_argument("index", metavar="INDEX", nargs="?", help="the reading's number (default: the last)")
    sub.add_argument("--x", metavar="X", help="the right setting")
    sub.add_argument("--y", metavar="Y", help="the right reading")
    _shared_flags(sub, "--signal")

    moved = 'run.db --move "python move.py {kp} {ki}" --timeout 90 -- python step.py'
    sub = command("run", measuring.run, "run.db -- ./measure {x}", moved)
    sub.usage = "deltasafe run RUN [OPTIONS] -- COMMAND [ARGUMENT ...]"
    sub.add_argument(
        "--move", metavar="COMMAND", help="in quotes: takes the rig to one stop, and ends once it is there"
    )
    sub.add_argument("--timeout", metavar="SECONDS", default="3600", help="for one measurement or move (default 3600)")
    _shared_flags(sub, "--pairs", "--fixed", "--start")

    sub = command("status", commands.status, "run.db --json")
    sub.add_argument("--json", action="store_true", help="print the result's fields as JSON")
    _shared_flags(sub, "--fixed", "--time")

    sub = command("plot", reporting.plot, "run.db run.png")
    sub.add_argument("file", metavar="FILE", help="a .png, .pdf or .svg file")
    _shared_flags(sub, "--time")

    sub = command("report", reporting.report, "run.db run.html", "run.db run.html --watch")
    sub.add_argument("file", metavar="FILE.html", help="the page; it is replaced if it exists")
    sub.add_argument("--watch", action="store_true", help="rewrite it as the run goes on, until Ctrl-C")

    sub = command("revise", commands.revise, "run.db --lipschitz 6 --budget 80", "run.db --discard 12")
    sub.add_argument(
        "--discard", metavar="INDEX", type=int, action="extend", nargs="+", help="readings that were glitches"
    )
    sub.add_argument("--drop-limit", metavar="NAME", action="append", default=[], help="stop guarding this signal")
    problems.add_flags(sub)

    sub = command("import", commands.import_table, "run.db scan.csv --x voltage --y power --signal 'heat=Temp (C)'")
    _table_flags(sub)
    sub.add_argument("--signal", metavar="NAME=COLUMN", action="append", default=[], help="a limit's column")
    sub = command("export", commands.export_table, "run.db readings.csv")
    sub.add_argument("file", metavar="FILE.csv", nargs="?", help="default: standard output")

    sub = command("estimate", commands.estimate, "scan.csv --noise-bound 0.05", "scan.csv --x kp --x ki", run=False)
    _table_flags(sub)
    sub.add_argument("--noise-bound", metavar="D", help="the noise bound, if you know it")

    command("audit", commands.audit, "run.db")

    sub = command("bench", showcase.bench, "curves --runs 2", "speed", run=False)
    sub.add_argument("sections", metavar="SECTION", nargs="*", help=f"of {', '.join(showcase.SECTIONS)} (default all)")
    sub.add_argument("--runs", type=int, default=20, help="runs of each problem (default 20)")
    sub.add_argument("--rows", action="store_true", help="also print a row for each problem")
    sub.add_argument("--plot", metavar="FILE", help="save the curves' regret against measurements")
    return root, dict(group.choices)


def _shared_flags(sub: argparse.ArgumentParser, *flags: str) -> None:
    for flag in flags:
        sub.add_argument(flag, **_SHARED[flag])


def _table_flags(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("file", metavar="FILE.csv", help="the table")
    sub.add_argument("--x", metavar="COLUMN", action="append", help="the setting's name or position; one for each knob")
    sub.add_argument("--y", metavar="COLUMN", help="the objective's name or position")
    sub.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if the file leaves it open")
    sub.add_argument("--scan", metavar="N", type=int, help="the scan's number, as in #S 5, or else its place from 1")
    sub.add_argument("--time", metavar="COLUMN", action="append", help="the times; twice for a date and a time of day")
    formats = "day-first, month-first, posix, excel, labview, 'seconds since START' or a strptime pattern"
    sub.add_argument("--time-format", metavar="FORMAT", help=formats)
    sub.add_argument("--time-zone", metavar="ZONE", help="local, UTC, +01:00 or Europe/Berlin, if the times have none")
