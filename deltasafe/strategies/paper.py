"""Algorithms 1 and 2 of Sergeyev, Candelieri, Kvasov and Perego. docs/paper.md lists where this departs from the text.

The memory holds each region's two borders, whose turn it is, and the peak being measured.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from attrs import field, frozen

from deltasafe.core import checks, intervals
from deltasafe.core.exact import ROUNDING
from deltasafe.core.intervals import Interval
from deltasafe.core.machine.phases import ExpandingLeft, ExpandingRight, Maximizing
from deltasafe.core.problem.geometry import Array, Point
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certified
from deltasafe.core.proof.envelope import lowest_cone
from deltasafe.core.recommendation import best_measured
from deltasafe.core.strategy import Memory, Plan, View

_RETREATS = 3  # times that a border steps back from a setting that gives no reading
_Border = dict[str, Any]


def _repeats(value: object) -> int:
    return checks.whole("repeats", value, 1)


def _spread(value: object) -> float:
    if not 0 <= (share := checks.number("spread", value)) <= 1:
        raise checks.refuse("spread", value, "between 0 and 1")
    return share


@frozen
class Paper:
    """The published method: expand every border as far as it goes, then lower the majorant's highest peak.

    Args:
        repeats: ν: the most readings to take at one setting in the hope of a better one.
        spread: σ as a share of 2δ: a border closes once its repeats span 2δ − σ.
    """

    repeats: int = field(default=15, converter=_repeats)
    spread: float = field(default=0.1, converter=_spread)

    rounds: ClassVar[bool] = False
    """It recommends a measured setting, to the last digit."""

    def plan(self, view: View, memory: Memory) -> Plan:
        readings = view.evidence.readings
        fresh = readings[memory.get("seen", 0) :]
        answer = next((reading for reading in fresh if reading.source == "told"), None) if memory else None
        if not memory:
            memory = {"borders": [_border(x) for (x,) in view.problem.safe_points for _ in "lr"], "turn": 0}
            if isinstance(view.phase, Maximizing):
                memory = {"regions": view.intervals, "peak": None}
        memory["seen"] = len(readings)
        if "borders" in memory:
            borders = memory["borders"]
            if answer:
                self._advance(view, borders[memory["turn"]], memory["turn"] % 2, answer)
                memory["turn"] += 1
            if len(fresh) > bool(answer):
                _take_head_start(view, borders)
            if (turn := _next_turn(view, borders, memory["turn"])) is not None:
                phase = ExpandingRight() if turn % 2 else ExpandingLeft()
                return Plan((borders[turn]["x"],), phase, memory | {"turn": turn})
            memory, answer = {"seen": len(readings), "regions": intervals.union(_regions(borders)), "peak": None}, None
        return self._maximize(view, memory, answer)

    def recommend(self, view: View) -> tuple[Point, float] | None:
        return best_measured(view)

    def _advance(self, view: View, border: _Border, side: int, reading: Reading) -> None:
        """Algorithm 1's step: move the border by what the reading certifies, or count a repeat."""
        evidence, knob, x = view.evidence, view.problem.knobs[0], border["x"]
        outward, end = 2 * side - 1, knob.ends[side]
        if x == end:
            border["open"] = False
            return
        row = int(np.searchsorted(evidence.indices, reading.index))
        usable = view.problem.contains(reading.point)
        piece = intervals.around(view.intervals, x) or (x, x)
        reaches = [certified.reach(evidence, g, row) if usable else None for g in range(len(view.problem.guards))]
        ends = [(knob.ceil, knob.floor)[side](reach[side]) if reach else x for reach in reaches]
        blocked = [outward * (far - x) < evidence.least_steps()[0] and far != end for far in ends]
        target = (max, min)[side](piece[side], *ends)
        if not any(blocked) and target != x:
            border.update(_border(target), behind=x, retreats=border["retreats"])
            return
        values = dict(reading.values)
        border["repeats"].append([values[guard.signal.name] for guard in view.problem.guards])
        spans = np.ptp(border["repeats"], axis=0)
        border["open"] = len(border["repeats"]) < self.repeats and not any(
            block and span >= (1 - self.spread) * 2 * guard.signal.assumptions.noise_bound
            for block, span, guard in zip(blocked, spans, view.problem.guards, strict=True)
        )

    def _maximize(self, view: View, memory: Memory, answer: Reading | None) -> Plan:
        """Algorithm 2, in one region after another."""
        regions, peak, objective = list(memory["regions"]), memory["peak"], view.problem.objective
        if peak and answer and answer.y is not None:
            height = view.problem.sign * answer.y + 2 * objective.assumptions.noise_bound
            height += objective.assumptions.slopes[0] * abs(answer.point[0] - peak["x"])
            peak["misses"] += 1
            if height < peak["height"] - ROUNDING * abs(height) and view.problem.contains(answer.point):
                peak = None
            elif peak["misses"] >= self.repeats:
                regions, peak = regions[1:], None
        if peak and not view.allows((peak["x"],)):
            peak = None
        while regions and not peak and not (peak := _highest_peak(view, regions[0])):
            del regions[0]
        return Plan((peak["x"],) if peak else None, Maximizing(), memory | {"regions": regions, "peak": peak}, True)


def _border(x: float) -> _Border:
    return {"x": x, "behind": x, "open": True, "repeats": [], "retreats": 0}


def _regions(borders: list[_Border]) -> list[Interval]:
    return [(left["x"], right["x"]) for left, right in zip(borders[::2], borders[1::2], strict=True)]


def _take_head_start(view: View, borders: list[_Border]) -> None:
    """Stretch the regions over all that other data certify, and open one for each piece that has none."""
    pieces, step = view.intervals, float(view.evidence.least_steps()[0])
    unclaimed = set(pieces)
    for turn, border in enumerate(borders):
        if piece := intervals.around(pieces, border["x"]):
            unclaimed.discard(piece)
            if abs(piece[turn % 2] - border["x"]) >= step and (piece[turn % 2],) not in view.given_up:
                border.update(_border(piece[turn % 2]), behind=border["x"])
    borders += [_border(x) for piece in sorted(unclaimed) if piece[1] - piece[0] >= step for x in piece]


def _next_turn(view: View, borders: list[_Border], start: int) -> int | None:
    """The next open border, left before right. Those that no longer need a measurement close on the way."""
    for turn in (offset % len(borders) for offset in range(start, start + len(borders))):
        border, side = borders[turn], turn % 2
        while border["open"] and (border["x"],) in view.given_up:
            halfway = view.problem.knobs[0].snap((border["x"] + border["behind"]) / 2)
            border["retreats"] += 1
            border["open"] = border["retreats"] <= _RETREATS and halfway != border["behind"]
            border["x"] = halfway if border["open"] else border["x"]
        x = border["x"]
        if border["open"] and (
            not view.allows((x,)) or any(r[0] <= x <= r[1] and r[side] != x for r in _regions(borders))
        ):
            border["open"] = False
        if border["open"]:
            return turn
    return None


def _highest_peak(view: View, region: Interval) -> dict[str, float] | None:
    """The setting where Γ is highest, or None once the region is finished."""
    problem, (low, high) = view.problem, region
    knob, slope = problem.knobs[0], problem.objective.assumptions.slopes[0]
    x, values, _ = view.evidence.series(0)
    inside = (x[:, 0] >= low) & (x[:, 0] <= high)
    dead = {point[0] for point in view.given_up if low <= point[0] <= high}
    knots = np.unique(np.concatenate([x[inside, 0], [low, high, *dead]]))
    if len(knots) < 2 or not inside.any():
        return None

    def majorant(at: Array) -> Array:
        return lowest_cone(
            x, problem.sign * values + 2 * problem.objective.assumptions.noise_bound, (slope,), at[:, None]
        )

    z, best = majorant(knots), (problem.sign * values[inside]).max()
    peaks = (z[1:] + z[:-1] + slope * np.diff(knots)) / 2
    for t in np.argsort(-peaks, kind="stable"):
        left, right = float(knots[t]), float(knots[t + 1])
        if peaks[t] < best:
            break
        if left in dead or right in dead:
            # Γ cannot be lowered where nothing comes back, so close in on that place by halves, a few times.
            if (left in dead and right in dead) or right - left < (high - low) / 16:
                continue
            query = (left + right) / 2
        elif right - left <= (problem.accuracy or (high - low) / 1000) and knob.resolution is None:
            break
        else:
            query = min(max((left + right + float(z[t + 1] - z[t]) / slope) / 2, left), right)
        if knob.resolution is not None:
            # Between neighbours on the grid, Γ has peaks that no setting reaches.
            first, last = knob.ceil(left + knob.resolution / 2), knob.floor(right - knob.resolution / 2)
            if first > last or right - left <= (problem.accuracy or 0):
                continue
            query = min(max(knob.nearest(query), first), last)
        if view.allows((query,)):
            return {"x": query, "height": float(majorant(np.array([query]))[0]), "misses": 0}
    return None
