"""What each heuristic is worth: the same runs with it and without it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
from attrs import frozen

from deltasafe.benchmark.families import Case
from deltasafe.core.problem.geometry import Array

Changes = Mapping[tuple[ModuleType, str], Any]
"""New values for constants, by module and name. A constant has to be read when it is used, not at import."""


@frozen
class Comparison:
    """Paired scores, of which less is better."""

    before: Array
    after: Array

    @property
    def change(self) -> float:
        """Of the mean, as a share."""
        return float(self.after.mean() / self.before.mean() - 1)

    @property
    def error(self) -> float:
        """The standard error of `change`."""
        return float((self.after - self.before).std() / np.sqrt(len(self.before)) / self.before.mean())

    @property
    def worst_change(self) -> float:
        """Of the mean of each side's worst twentieth of the runs."""
        before, after = (np.sort(scores)[-(len(scores) // 20 or 1) :].mean() for scores in (self.before, self.after))
        return float(after / before - 1)

    def __str__(self) -> str:
        return f"mean {self.change:+.1%} ± {self.error:.1%}, worst runs {self.worst_change:+.1%}"


@contextmanager
def changed(changes: Changes) -> Iterator[None]:
    originals = {key: getattr(*key) for key in changes}
    try:
        for key, value in changes.items():
            setattr(*key, value)
        yield
    finally:
        for key, value in originals.items():
            setattr(*key, value)


def regret(case: Case) -> float:
    return case.play(budget=case.budget).regret


def compare(
    variants: Mapping[str, Changes], cases: Sequence[Any], score: Callable[[Any], float] = regret
) -> Iterator[tuple[str, Comparison]]:
    """Each variant against the code as it stands, on the same cases with the same noise."""
    before = np.array([score(case) for case in cases])
    for name, changes in variants.items():
        with changed(changes):
            after = np.array([score(case) for case in cases])
        yield name, Comparison(before, after)
