"""Exit codes, and the library's messages in the command's terms."""

from __future__ import annotations

import ast
import json
import re
import shlex
import sys

BAD_INPUT, DONE, ASSUMPTION, INTERRUPTED = 2, 3, 4, 130


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def for_shell(message: object, path: str) -> str:
    """Where a message suggests a Python call, suggest the command that does the same."""
    run = shlex.quote(path)
    revise = f"deltasafe revise {run}"

    def flag(match: re.Match[str]) -> str:
        value = match[2] if match[1] != "discard" else match[2].strip("[]")
        value = json.dumps(ast.literal_eval(value)) if value.startswith("{") else value
        return f"`{revise} --{match[1].replace('_', '-')} {shlex.quote(value)}`"

    text = re.sub(r"revised\((lipschitz|noise_bound|discard)=(\{.*?\}|[-+\de.\[\]]+)\)", flag, str(message))
    text = re.sub(
        r"revised\(limits=(\{.*\})\)", lambda m: f"`{revise} --config FILE.toml` with the limits {m[1]}", text
    )
    calls = {
        "revised(safe_points=[...])": f"`{revise} --safe-point X`",
        "revised(...)": f"`{revise} ...`",
        "revised()": f"`{revise}`",
        "result()": f"`deltasafe status {run}`",
        "Call ask()": f"Run `deltasafe ask {run}`",
        "add_reading()": "`deltasafe import`",
        " To revise the run file itself, call revise in place of revised.": "",
        ", ...the other limits...": "",
        "tell()": "tell",
        "tell_failed()": "tell --failed",
    }
    return re.sub("|".join(map(re.escape, calls)), lambda match: calls[match[0]], text)
