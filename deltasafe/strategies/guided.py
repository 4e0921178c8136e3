"""Measures the safe points only."""

from __future__ import annotations

from attrs import frozen

from deltasafe.core.problem import Point
from deltasafe.core.strategy import Memory, Plan, View
from deltasafe.strategies.best import best_measured


@frozen
class Guided:
    def plan(self, view: View, memory: Memory) -> Plan:
        points = [point for point in view.problem.safe_points if view.allows(point)]
        count = len(view.evidence.readings)
        return Plan(points[count] if count < len(points) else None, view.phase, {})

    def recommend(self, view: View) -> tuple[Point, float] | None:
        return best_measured(view)
