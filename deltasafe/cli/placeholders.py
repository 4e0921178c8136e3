"""How a setting gets into the arguments of the user's program."""

from __future__ import annotations

import re
from collections.abc import Collection

from attrs import frozen

from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Problem, Setting
from deltasafe.text import notation

# PowerShell takes a bare {x} for a script block. No shell touches __x__.
_STYLES = ("{{{}}}", "__{}__")


@frozen
class Template:
    words: list[str]
    style: str
    pairs: bool

    @classmethod
    def checked(cls, title: str, words: list[str], problem: Problem, pairs: bool, spared: Collection[str]) -> Template:
        """A program that never hears of a knob would file its readings under the wrong setting.

        `spared` are the knobs that it need not set.
        """
        knobs, text = [knob.name for knob in problem.knobs], "\0".join(words)

        def heard(style: str) -> list[str]:
            whole = "x" not in knobs and style.format("x") in text
            return [name for name in knobs if whole or style.format(name) in text]

        style = max(_STYLES, key=lambda style: len(heard(style)))
        missing = [name for name in knobs if name not in (*heard(style), *spared)]
        if "-encodedCommand" in words and "-inputFormat" in words and not heard(style):
            raise InputError(f"PowerShell has rewritten the braces: write {_STYLES[1].format(knobs[0])} instead.")
        if missing:
            raise InputError(f"{title} lack {', '.join(map(style.format, missing))}, so it would not get the setting.")
        return cls(words, style, pairs)

    def filled(self, x: Setting) -> list[str]:
        parts = {"x": x, **(x if isinstance(x, dict) else {})}
        texts = {self.style.format(name): notation.show(part, self.pairs) for name, part in parts.items()}
        pattern = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
        return [re.sub(pattern, lambda match: texts[match[0]], word) for word in self.words]
