"""What the search has learnt from asks that gave no usable reading. A revision forgets it.

A setting that fails three times in a row is given up, and the strategy avoids it. A knob that is read back outside its
bounds is afterwards asked for a little further in. The counts here also tell `stopping` when the rig seems dead.
"""

from __future__ import annotations

from attrs import evolve, frozen

from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.knob import Knob
from deltasafe.core.problem.reading import Reading

ATTEMPTS = 3  # failures in a row before a setting is given up
PATIENCE = 10  # settings given up in a row before the rig counts as dead


@frozen
class Setbacks:
    given_up: tuple[Point, ...] = ()
    attempts: int = 0
    """Failures at the open ask."""
    in_a_row: int = 0
    """Settings given up since the last measurement."""
    lost: int = 0
    """Attempts at all the settings that were given up."""
    abandoned: int = 0
    """Failures since the last measurement at asks that were replaced, as each is when a context variable changes."""
    outside: tuple[Point, ...] = ()
    """Asks that were read back outside the bounds."""
    insets: tuple[tuple[int, int, float], ...] = ()
    """A knob's place, the side of a bound that it misses (0 or 1), and how far inside that bound to ask."""

    def at_new_setting(self) -> Setbacks:
        return evolve(self, attempts=0, abandoned=self.abandoned + self.attempts)

    def after_failure(self, asked: Point, *, give_up: bool) -> Setbacks:
        if self.attempts + 1 < ATTEMPTS and not give_up:
            return evolve(self, attempts=self.attempts + 1)
        lost = self.lost + self.attempts + 1
        return evolve(self, given_up=(*self.given_up, asked), attempts=0, in_a_row=self.in_a_row + 1, lost=lost)

    def after_reading(self, problem: Problem, asked: Point, reading: Reading) -> Setbacks:
        setbacks = evolve(self, attempts=0, in_a_row=0, abandoned=0)
        if problem.lands(asked, reading.point):
            return setbacks
        # Past a limit, at a setting other than the proven one, refutes nothing. But it must not happen twice.
        if reading.crossed(problem) or (asked in self.outside and not problem.covers(reading.point)):
            setbacks = evolve(setbacks, given_up=(*self.given_up, asked))
        if problem.covers(reading.point):
            return setbacks
        insets = list(self.insets)
        for k, (knob, given, x) in enumerate(zip(problem.knobs, asked, reading.point, strict=True)):
            # Three times the miss, and past the next number in single precision. A wide miss is no offset.
            if not knob.covers(x) and (inset := max(3 * abs(x - given), abs(x) / 2**22)) <= knob.width / 10:
                insets.append((k, int(x > knob.high), inset))
        return evolve(setbacks, outside=(*self.outside, asked), insets=tuple(insets))

    def narrowed(self, k: int, knob: Knob) -> Knob:
        """The k-th knob, kept clear of the bounds that its read-backs miss."""
        below, above = (max((by for *at, by in self.insets if at == [k, side]), default=0.0) for side in (0, 1))
        narrow = evolve(knob, narrowed=(knob.low + below, knob.high - above))
        return narrow if (below or above) and narrow.ends[0] <= narrow.ends[1] else knob

    def spare_attempts(self, budget: int | None) -> int | None:
        """Failed attempts cost rig time, so those at given-up settings stay below the budget, or below ten."""
        return None if budget is None else max(budget, 10) - ATTEMPTS - self.lost - self.abandoned

    def are_too_many(self, budget: int | None) -> bool:
        spare = self.spare_attempts(budget)
        return self.in_a_row + self.abandoned / ATTEMPTS >= PATIENCE or (spare is not None and spare <= 0)
