"""Exit codes, and the library's messages in the command's terms."""

from __future__ import annotations

import ast
import io
import re
import shlex
import sys

from deltasafe.cli import programs, values
from deltasafe.cli.progress import say as say

BAD_INPUT, DONE, ASSUMPTION, INTERRUPTED = 2, 3, 4, 130


def write_table(text: str) -> None:
    """To standard output. Windows would write to a file in a code page that lacks most letters."""
    out = sys.stdout
    if isinstance(out, io.TextIOWrapper) and not (text.isascii() or out.isatty()):
        # Where the system's encoding is another, only a byte-order mark tells readers that this is UTF-8.
        out.flush()
        out.buffer.write(text.encode("utf-8" if out.encoding.lower() == "utf-8" else "utf-8-sig", "backslashreplace"))
    else:
        out.write(text)


def quoted(word: str) -> str:
    """One argument, for the platform's shell. On Windows, double quotes are what cmd and PowerShell agree on."""
    if not programs.WINDOWS:
        return shlex.quote(word)
    if re.fullmatch(r"[\w./\\:+-]+", word) and not re.match(r"-.*[.:]", word):
        return word
    return '"' + re.sub(r'(\\*)("|$)', lambda match: match[1] * 2 + '\\"' * len(match[2]), word) + '"'


def for_shell(message: object, path: str) -> str:
    """Where a message suggests a Python call, suggest the command that does the same."""
    run = quoted(path)
    revise = f"deltasafe revise {run}"

    def flag(match: re.Match[str]) -> str:
        value = match[2] if match[1] != "discard" else match[2].strip("[]")
        value = values.show(ast.literal_eval(value), as_pairs=True) if value.startswith("{") else value
        return f"`{revise} --{match[1].replace('_', '-')} {quoted(value)}`"

    text = str(message).replace("revise(", "revised(")
    text = re.sub(r"revised\((lipschitz|noise_bound|discard)=(\{.*?\}|[-+\de.\[\]]+)\)", flag, text)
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
        "(convert it with float())": "(remove the quotes)",
        "tell()": "tell",
        "tell_failed()": "tell --failed",
    }
    return re.sub("|".join(map(re.escape, calls)), lambda match: calls[match[0]], text)
