"""How a setting gets into the arguments of the user's program."""

from __future__ import annotations

import re

from attrs import frozen

from deltasafe.cli import values
from deltasafe.core.errors import InputError
from deltasafe.core.problem import Problem, Setting

# PowerShell takes a bare {x} for a script block. No shell touches __x__.
_STYLES = ("{{{}}}", "__{}__")


@frozen
class Template:
    words: list[str]
    style: str
    pairs: bool

    @classmethod
    def checked(cls, title: str, words: list[str], problem: Problem, pairs: bool) -> Template:
        """A program that never hears of a knob would file its readings under the wrong setting."""
        knobs, text = [knob.name for knob in problem.knobs], "\0".join(words)
        lacks = []
        for style in _STYLES:
            missing = [style.format(name) for name in knobs if style.format(name) not in text]
            if not missing or ("x" not in knobs and style.format("x") in text):
                return cls(words, style, pairs)
            lacks.append(missing)
        hint = f" PowerShell rewrites braces: write {lacks[1][0]} instead." if "-encodedCommand" in words else ""
        fewest = min(lacks, key=len)
        raise InputError(f"{title} lack {', '.join(fewest)}, so it would not get the setting.{hint}")

    def filled(self, x: Setting) -> list[str]:
        parts = {"x": x, **(x if isinstance(x, dict) else {})}
        texts = {self.style.format(name): values.show(part, self.pairs) for name, part in parts.items()}
        pattern = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
        return [re.sub(pattern, lambda match: texts[match[0]], word) for word in self.words]
