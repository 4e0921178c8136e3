"""Two knobs: the safe set, and the rig's path across it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array, Box
from deltasafe.plot import marks, safe_set, style
from deltasafe.plot.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NODES = 401
_STOPS = 200  # a longer path would hide the safe set
_BEHIND: style.Style = {"markersize": 22, "zorder": 2.5}  # a mark that shows around the readings, and hides none


def draw(scene: Scene, ax: Axes) -> None:
    assert scene.plane is not None
    problem, evidence, (i, j) = scene.problem, scene.evidence, scene.plane
    ends = [marks.extent(scene, k, () if scene.halted else safe_set.reach(scene, k)) for k in scene.plane]
    marks.knob_axis(ax, "x", problem.knobs[i], ends[0], 0.03, 0.08)
    marks.knob_axis(ax, "y", problem.knobs[j], ends[1], 0.03, 0.08)
    across, up = (distance.spaced(problem.knobs[k], *pair, _NODES) for k, pair in zip(scene.plane, ends, strict=True))
    if not scene.halted:
        _fill(ax, across, up, safe_set.margin(scene, across, up), scene.safe, style.PALE_GREEN, style.GREEN)
    if problem.constraints:
        slack = np.min([safe_set.slack(scene, constraint, across, up) for constraint in problem.constraints], axis=0)
        _fill(ax, across, up, -slack - 1e-12, "breaks a constraint", "#EEEEEE", "grey", "\\\\")
    corners = tuple(knob.low for knob in problem.knobs), tuple(knob.high for knob in problem.knobs)
    ax.plot(*_outline(corners, i, j), color="grey", linewidth=0.6)
    if not scene.halted:
        _safe_boxes(scene, ax)
        marks.points(ax, ((point[i], point[j]) for point in scene.by_forecast), style.BY_FORECAST)
    _path(scene, ax)
    marks.readings(ax, evidence.x[:, i], evidence.x[:, j], np.take(scene.places, evidence.indices))
    marks.mishaps(ax, scene, lambda reading: (reading.point[i], reading.point[j]), None)
    marks.points(ax, ((point[i], point[j]) for point in scene.failures), style.FAILED)
    marks.points(ax, [(ask[i], ask[j])] if (ask := scene.open_ask) else [], style.OPEN_ASK)
    for k, line in ((i, ax.axvline), (j, ax.axhline)):
        if k in scene.held:
            line(scene.held[k], color=style.BLUE, linestyle="-.", linewidth=1, label="fixed value")
    if scene.choice:
        point, look = scene.choice
        ax.axvline(point[i], **style.POINTER)
        ax.axhline(point[j], **style.POINTER)
        ax.plot(point[i], point[j], **look | _BEHIND)
    ax.set_xlabel(marks.name(scene, problem.knobs[i].name, 40), **marks.PLAIN)
    ax.set_ylabel(marks.name(scene, problem.knobs[j].name, 40), **marks.PLAIN)


def _fill(ax: Axes, across: Array, up: Array, field: Array, label: str, face: str, edge: str, hatch: str = "") -> None:
    """Shade the area where the field is 0 or more."""
    if field.max() >= 0:
        area = ax.contourf(across, up, field.T, [-1e-300, field.max() + 1], colors=face, hatches=[hatch or None])
        area.set(edgecolor=edge, linewidth=0.8, antialiased=True, gid=label)
        ax.fill([], [], facecolor=face, edgecolor=edge, hatch=hatch, label=label)


def _outline(box: Box, i: int, j: int) -> tuple[list[float], list[float]]:
    low, high = box
    return [low[i], high[i], high[i], low[i], low[i]], [low[j], low[j], high[j], high[j], low[j]]


def _safe_boxes(scene: Scene, ax: Axes) -> None:
    assert scene.plane is not None
    for low, high in scene.problem.safe_boxes:
        if all(low[k] <= value <= high[k] for k, value in scene.held.items() if k not in scene.plane):
            outline = _outline((low, high), *scene.plane)
            ax.fill(*outline, color=style.PALE_GREEN, linewidth=0, zorder=0.9)  # beneath what a constraint cuts off
            ax.plot(*outline, zorder=4, **style.DECLARED_SAFE)


def _path(scene: Scene, ax: Axes) -> None:
    assert scene.plane is not None
    if len(stops := scene.path[-_STOPS:]) > 1:
        label = "path" if scene.problem.sweeps else "order of measuring"
        if len(scene.path) > _STOPS:
            label += f" (the last {_STOPS})"
        across, up = ([stop[k] if stop else np.nan for stop in stops] for k in scene.plane)
        ax.plot(across, up, color=style.BLUE, linewidth=0.7, alpha=0.8, label=label)
