"""One knob: each signal against the setting."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from deltasafe.core.intervals import Intervals
from deltasafe.core.problem import distance
from deltasafe.core.proof.envelope import ceiling
from deltasafe.plot import marks, model, style
from deltasafe.plot.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOP = 1  # marks stand on the frame, where they hide no reading and claim no value


def draw(scene: Scene, panels: list[Axes]) -> None:
    ax, problem, result = panels[0], scene.problem, scene.result
    ends = marks.extent(scene, 0, np.ravel(result.safe_intervals))
    for column, panel in enumerate(panels):
        if column:
            panel.sharex(ax)
        marks.knob_axis(panel, "x", problem.knobs[0], ends, 0.02, 0.02)
        _signal(scene, column, panel, ends)
    frame = ax.get_xaxis_transform()
    _strip(ax, result.safe_intervals, 0.0, label=scene.safe, color=style.GREEN)
    if scene.has_bounds and result.best_reading and not problem.objective.is_unbounded:
        hatched = {"facecolor": "white", "edgecolor": "black", "hatch": "/////", "linewidth": 0.6}
        _strip(ax, result.candidate_intervals, 0.045, label="can still be the best", **hatched)
    if not scene.halted:
        for (low,), (high,) in problem.safe_boxes:
            ax.plot((low, high), (0.018, 0.018), transform=frame, zorder=5, **style.DECLARED_SAFE)
    marks.points(ax, ((x, 0.11) for (x,) in scene.failures), style.FAILED, transform=frame, scalex=False)
    marks.points(ax, ((x, _TOP) for x in scene.open_ask or ()), style.OPEN_ASK, transform=frame)
    if scene.choice:
        (x,), look = scene.choice
        ax.plot(x, _TOP, transform=frame, **look)
        for panel in panels:
            panel.axvline(x, **style.POINTER)
    marks.stack(panels, marks.name(scene, "x", shown="setting"))


def _strip(ax: Axes, pieces: Intervals, bottom: float, **look: Any) -> None:
    if pieces:
        spans = [(low, high - low) for low, high in pieces]
        ax.broken_barh(spans, (bottom, 0.035), transform=ax.get_xaxis_transform(), zorder=4, **look)


def _signal(scene: Scene, column: int, ax: Axes, ends: tuple[float, float]) -> None:
    evidence, signal = scene.evidence, scene.problem.signals[column]
    x, values, indices = evidence.series(column)
    marks.signal(ax, scene, column, below=0.2 if column else 0.3, above=0.25)
    model.samples(scene, column, ax)
    if len(x) and scene.has_bounds and not signal.is_unbounded:
        grid = distance.spaced(scene.problem.knobs[0], *ends, 800)
        at = np.unique(np.concatenate([grid, x[-style.CROWD :, 0].clip(*ends)]))
        # Cut off beyond the panel, since anything is possible after unlimited drift, and past a limit under Slopes.
        reach = marks.padded(ax.get_ylim(), 1, 1)
        low, high = ((sign * ceiling(evidence, at[:, None], sign, column)).clip(*reach) for sign in (-1, 1))
        what = "readings" if signal.assumptions.sigma is None else "true values"
        label = f"expected {what} (an estimate)" if scene.problem.learns else f"possible {what} (Φ to Γ)"
        ax.fill_between(at, low, high, color=style.SKY, alpha=0.3, linewidth=0, label=label)
        ax.plot(at, low, at, high, color=style.BLUE, linewidth=0.6)
    marks.readings(ax, x[:, 0], values, np.take(scene.places, indices))
    marks.mishaps(ax, scene, lambda reading: (reading.point[0], dict(reading.values).get(signal.name)), column)
