"""Exit codes, and output that suits the platform."""

from __future__ import annotations

import io
import re
import shlex
import sys

from deltasafe.cli import programs
from deltasafe.cli.progress import say as say

BAD_INPUT, DONE, ASSUMPTION, UNPROVEN, INTERRUPTED = 2, 3, 4, 5, 130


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
