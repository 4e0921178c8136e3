"""Find a short list of stops whose legs the certificate proves. Nothing here decides what is safe.

One leg is tried first. Failing that, one knob hops from each reading's reach to the next, and several knobs follow a
chain of measured settings that `network` proposes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from attrs import frozen

from deltasafe.core.errors import UnprovenError
from deltasafe.core.message import Argument
from deltasafe.core.motion.network import Network
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof import certificate, certified
from deltasafe.core.proof.evidence import Evidence

Stops = list[Point]
MAX_STEPS = 10_000  # the most stops that `max_step` may add to a route
_HALVINGS = 8  # of a leg that runs along a constraint or a limit


@frozen(eq=False, slots=False)
class Routes:
    """The routes from one setting."""

    evidence: Evidence
    start: Point
    held: tuple[tuple[int, float], ...] = ()
    """Knobs, by their place, that should have these values at every stop."""

    def to(self, end: Point) -> Stops | None:
        """Stops on the grid that leave the start out, each within `max_step` of the one before."""
        stops = self.uncut(end)
        return stops and stepped(self.evidence.problem, self.start, stops)

    def uncut(self, end: Point) -> Stops | None:
        """The same route before `max_step` cuts its legs. It is found quickly, however many steps it would take."""
        if certificate.prove(self.evidence, self.start, end) is not None:
            return [end]
        if any(certificate.prove(self.evidence, point) is None for point in (self.start, end)):
            return None
        stops = self._on_a_line(end) if self.evidence.problem.one_knob else self._staircase(self.start, end)
        if not (stops or self.evidence.problem.one_knob):
            stops = next(filter(None, (self._through(network, end) for network in self.networks)), None)
        return stops

    @cached_property
    def entry(self) -> Point | None:
        """For one knob, a setting on the grid that is one leg from the start."""
        knob, (x,) = self.evidence.problem.knobs[0], self.start
        near = ((x,) for x in (knob.nearest(x), knob.floor(x), knob.ceil(x)))
        return next((point for point in near if certificate.prove(self.evidence, self.start, point) is not None), None)

    def _on_a_line(self, end: Point) -> Stops | None:
        """Each leg goes as far as the cones around its start allow."""
        if self.entry is None:
            return None
        evidence, knob = self.evidence, self.evidence.problem.knobs[0]
        way = 1 if end > self.entry else -1
        rough = [certified.rough_reach(evidence, g, 1) for g in range(len(evidence.problem.guards))]

        def furthest(g: int, x: float) -> float:
            low, high = rough[g]
            rows, hopes, best = np.flatnonzero((low <= x) & (x <= high)), way * rough[g][way > 0], way * x
            for row in rows[np.argsort(-hopes[rows], kind="stable")].tolist():
                if hopes[row] <= best:
                    break
                if (cone := certified.reach(evidence, g, row)) and cone[0] <= x <= cone[1]:
                    best = max(best, way * cone[way > 0])
            return best

        stops = [self.entry]
        while stops[-1] != end:
            (x,) = stops[-1]
            ranges = [way * box[way > 0][0] for box in evidence.problem.safe_ranges if box[0] <= (x,) <= box[1]]
            far = max([min(furthest(g, x) for g in range(len(rough))), *ranges])
            stops.append((way * knob.floor(min(far, way * end[0])) + 0.0,))
            if stops[-1] == stops[-2]:
                return None
        direct = len(stops) > 1 and certificate.prove(evidence, self.start, stops[1]) is not None
        return stops[direct:]

    @cached_property
    def networks(self) -> list[Network]:
        """For several knobs. One that is not yet at its held value goes there first if it can, or else on the way."""
        choices = dict.fromkeys([self.held, tuple(self._reached.items())])
        return [Network.of(self.evidence, self.start, held) for held in choices]

    @cached_property
    def _reached(self) -> dict[int, float]:
        """The held values that their knobs are at already, to within the tolerance."""
        knobs = self.evidence.problem.knobs
        return {k: value for k, value in self.held if knobs[k].lands(value, self.start[k])}

    def _through(self, network: Network, end: Point) -> Stops | None:
        """The network proposes a chain, and each link that the certificate refuses is left out of the next."""
        refused: set[tuple[int, int]] = set()
        for _ in range(100):
            if (chain := network.chain(end, refused)) is None:
                break
            stops = [self.start]
            for link in chain:
                target = end if link is chain[-1] else self._snap(link.end)
                if (legs := self._link(stops[-1], self._snap(link.middle), target)) is None:
                    refused.add(link.nodes)
                    break
                stops += legs
            else:
                return self._shortened(stops)
        return None

    def _snap(self, point: Sequence[float]) -> Point:
        """Onto the grid and the held values. A stop may lie where an ask may not, so narrowed ends do not count."""
        knobs = self.evidence.problem.knobs
        point = [self._reached.get(k, x) for k, x in enumerate(point)]
        ends = ((knob.ceil(knob.low), knob.floor(knob.high)) for knob in knobs)
        return tuple(min(max(k.nearest(x), low), high) for k, x, (low, high) in zip(knobs, point, ends, strict=True))

    def _link(self, a: Point, middle: Point, b: Point) -> Stops | None:
        if stops := self._staircase(a, b):
            return stops
        first, second = self._staircase(a, middle), self._staircase(middle, b)
        return first + second if first and second else None

    def _staircase(self, a: Point, b: Point, halvings: int = _HALVINGS) -> Stops | None:
        """One leg, or a staircase along the straight way if a constraint or a limit cuts a corner off its box."""
        evidence, problem = self.evidence, self.evidence.problem
        if certificate.prove(evidence, a, b) is not None:
            return [b]
        signed = any(not guard.signal.assumptions.is_symmetric for guard in problem.guards)
        if certificate.permitted(problem, a, b) and not signed:
            return None
        if any(certificate.prove(evidence, end) is None for end in (a, b)):
            return None
        for corner in map(self._snap, _corners(problem, a, b)):
            if all(certificate.prove(evidence, corner, end) is not None for end in (a, b)):
                return [corner, b]
        middle = self._snap([(x + y) / 2 for x, y in zip(a, b, strict=True)])
        if halvings and middle not in (a, b) and (first := self._staircase(a, middle, halvings - 1)):
            second = self._staircase(middle, b, halvings - 1)
            return second and first + second
        return None

    def _shortened(self, path: Stops) -> Stops:
        """Skip each stop whose neighbours are one leg apart."""
        kept = path[:1]
        for stop, following in pairwise(path[1:]):
            if certificate.prove(self.evidence, kept[-1], following) is None:
                kept.append(stop)
        return [*kept[1:], path[-1]]


def _corners(problem: Problem, a: Point, b: Point) -> Iterator[Point]:
    """For each constraint and each guard, the corner where only the knobs that ease it have moved."""
    for guard in problem.guards:
        if not guard.signal.assumptions.is_symmetric:
            eases = guard.approach(np.diag(np.subtract(b, a))) <= 0
            yield tuple(np.where(eases, b, a).tolist())
    for constraint in problem.constraints:
        for sign, _ in constraint.sides:
            yield tuple(y if sign * w * (y - x) >= 0 else x for w, x, y in zip(constraint.weights, a, b, strict=True))


def stepped(problem: Problem, start: Point, stops: Sequence[Point]) -> Stops:
    """The same way in legs of at most `max_step`. Each lies within the box of the leg that it is cut from.

    Raises UnprovenError if that adds more than `MAX_STEPS` stops.
    """
    most = MAX_STEPS + len(stops)
    # Walking is slow, so a way that is plainly too long is refused first. A grid can make the steps shorter still.
    if sum(_fewest_steps(problem, a, b) for a, b in pairwise([start, *stops])) > most + 1:
        raise _too_long()
    path = [start]
    for stop in stops:
        path.append(problem.step_towards(path[-1], stop))
        while path[-1] != stop:
            path.append(problem.step_towards(path[-1], stop))
            if len(path) - 1 > most:
                raise _too_long()
    return path[1:]


def _fewest_steps(problem: Problem, a: Point, b: Point) -> float:
    return max(abs(y - x) / (knob.max_step or math.inf) for knob, x, y in zip(problem.knobs, a, b, strict=True))


def _too_long() -> UnprovenError:
    return UnprovenError(
        f"The way there takes more than {MAX_STEPS:,} steps, which is the most for one route. Go in stages, or raise "
        + Argument("max_step")
        + "."
    )
