"""For several knobs: which measured settings the certified set joins, in floating point.

Each node is a setting with some margin left, which proves every guard in a ball around it. Two nodes are linked if
their balls meet on the straight way between them, or if they lie in one safe range. `routes` proves each link exactly.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from deltasafe.core.problem import distance
from deltasafe.core.problem.definition import Guard
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.proof.evidence import Evidence

Mask = NDArray[np.bool_]
NEWEST, NEAREST = 1200, 400  # of more readings than these together, the others are left out


@frozen(eq=False)
class Link:
    nodes: tuple[int, int]
    middle: Point
    """Where the two balls meet."""
    end: Point


@frozen(eq=False, slots=False)
class Network:
    """The first node is the start, and the next are the settings of `rows`."""

    evidence: Evidence
    rows: NDArray[np.intp]
    nodes: Array
    margins: Array
    """Nodes by guards: the margin left there, or a negative number."""
    shares: Array
    """Nodes by nodes: how much of the way from one to the other the first one's ball covers."""
    in_safe_box: Mask
    """Nodes by safe boxes."""

    @classmethod
    def of(cls, evidence: Evidence, start: Point, held: Collection[tuple[int, float]]) -> Network:
        problem, rows = evidence.problem, np.arange(len(evidence.x))
        if len(rows) > NEWEST + NEAREST:
            away = np.abs(evidence.x - start) @ problem.guards[0].signal.assumptions.slopes
            rows = np.union1d(rows[-NEWEST:], np.argsort(away[:-NEWEST], kind="stable")[:NEAREST])
        measured = np.vstack([start, evidence.x[rows]])
        doors = [np.unique(measured.clip(*box), axis=0) for box in problem.safe_ranges]
        nodes = np.vstack([measured, *doors, problem.safe_points])
        for k, value in held:
            nodes[1:, k] = value
        margins, shares = np.empty((len(nodes), len(problem.guards))), np.ones((len(nodes), len(nodes)))
        for g, guard in enumerate(problem.guards):
            falls = _falls(guard, nodes, nodes)
            from_rows = _falls(guard, evidence.x[rows], nodes) if held else falls[1 : len(measured)]
            margins[:, g] = _margins(evidence, g, rows, from_rows.T)
            np.minimum(shares, _shares(margins[:, g, None], falls), out=shares)
        if evidence.radii is not None:
            np.minimum(shares, _within_radii(evidence, rows, nodes, nodes), out=shares)
        return cls(evidence, rows, nodes, margins, shares, _in_safe_boxes(evidence, nodes))

    @cached_property
    def links(self) -> Mask:
        usable = np.asarray((self.margins >= 0).all(axis=1) | self.in_safe_box.any(axis=1))
        for constraint in self.evidence.problem.constraints:
            for sign, level in constraint.sides:
                slack = 1e-12 * (np.abs(self.nodes) @ np.abs(constraint.weights))
                usable &= sign * (self.nodes @ constraint.weights - level) >= -slack
        linked = self.shares + self.shares.T >= 1
        for inside in self.in_safe_box.T:
            linked[np.ix_(inside, inside)] = True
        links: Mask = linked & usable & usable[:, None]
        return links

    def reachable(self) -> Mask:
        """For each row of the evidence, whether a chain leads to its setting."""
        reached = np.zeros(len(self.evidence.x), bool)
        reached[self.rows] = search(self.links, np.zeros(len(self.nodes), bool))[0][1 : 1 + len(self.rows)] >= 0
        return reached

    def chain(self, end: Point, refused: Collection[tuple[int, int]]) -> list[Link] | None:
        """The fewest links from the start to a certified setting, which counts as node −1."""
        evidence, at, links = self.evidence, np.array([end]), self.links.copy()
        there, back = np.ones((2, len(self.nodes)))
        for g, guard in enumerate(evidence.problem.guards):
            at_end = _margins(evidence, g, self.rows, _falls(guard, evidence.x[self.rows], at).T)
            there = np.minimum(there, _shares(self.margins[:, g], _falls(guard, self.nodes, at)[:, 0]))
            back = np.minimum(back, _shares(at_end, _falls(guard, at, self.nodes)[0]))
        if evidence.radii is not None:
            there = np.minimum(there, _within_radii(evidence, self.rows, self.nodes, at)[:, 0])
            back = np.minimum(back, _within_radii(evidence, self.rows, at, self.nodes)[0])
        last = (there + back >= 1) | (self.in_safe_box & _in_safe_boxes(evidence, at)).any(axis=1)
        for i, j in refused:
            if j < 0:
                last[i] = False
            else:
                links[i, j] = False
        parents, node = search(links, last)
        if node is None:
            return None
        chain = [_link((node, -1), self.nodes[node], at[0], there[node], back[node])]
        while node:
            i, j = int(parents[node]), node
            chain.append(_link((i, j), self.nodes[i], self.nodes[j], self.shares[i, j], self.shares[j, i]))
            node = i
        return chain[::-1]


def _falls(guard: Guard, origins: Array, targets: Array) -> Array:
    return guard.signal.assumptions.falls(guard.sign, origins, targets)


def _margins(evidence: Evidence, g: int, rows: NDArray[np.intp], falls: Array) -> Array:
    """Rounded up, so that a setting on a border is found."""
    hopeful = evidence.margins[rows, g] + 4 * evidence.rounding[rows, g]
    margins: Array = np.fmax.reduce(hopeful - falls, axis=1, initial=-np.inf)
    return margins


def _within_radii(evidence: Evidence, rows: NDArray[np.intp], origins: Array, targets: Array) -> Array:
    """Origins by targets: how much of each way stays within the trust radius of a reading that holds its origin."""
    assert evidence.radii is not None
    problem, radii = evidence.problem, evidence.radii[rows].min(axis=1)
    left = (radii - distance.table(problem, origins, evidence.x[rows])).max(axis=1, initial=0.0)
    if any(knob.resolution or knob.tolerance for knob in problem.knobs):
        lengths = np.array([distance.stride(problem, origin, targets) for origin in origins])
    else:
        lengths = distance.table(problem, origins, targets)
    return distance.straight_share(problem, origins[:, None], targets, _shares(left[:, None], lengths))


def _shares(margins: Array, falls: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        shares: Array = np.fmin(np.maximum(margins, 0) / (np.maximum(falls, 0) + 0.0), 1.0 * (margins >= 0))
    return shares


def _in_safe_boxes(evidence: Evidence, at: Array) -> Mask:
    return np.column_stack([((low <= at) & (at <= high)).all(axis=1) for low, high in evidence.problem.safe_boxes])


def search(links: Mask, goals: Mask) -> tuple[NDArray[np.intp], int | None]:
    """Breadth first from node 0: each node's parent, or −1, and the first goal that is met."""
    parents, level = np.full(len(links), -1, np.intp), np.zeros(1, np.intp)
    parents[0] = 0
    while len(level) and not goals[level].any():
        onward = links[level] & (parents < 0)
        fresh = np.flatnonzero(onward.any(axis=0))
        parents[fresh] = level[onward[:, fresh].argmax(axis=0)]
        level = fresh
    return parents, int(level[goals[level].argmax()]) if len(level) else None


def _link(nodes: tuple[int, int], a: Array, b: Array, there: float, back: float) -> Link:
    return Link(nodes, tuple((a + (there + 1 - back) / 2 * (b - a)).tolist()), tuple(b.tolist()))
