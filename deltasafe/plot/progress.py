"""Several knobs: each signal and each knob from one reading to the next, in its own units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from deltasafe.core.problem.geometry import Array
from deltasafe.plot import marks, model, style
from deltasafe.plot.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RIGHT = 0.965  # of the panel's width: a column for marks, beyond every reading


def share_axis(scene: Scene, columns: list[list[Axes]]) -> None:
    from matplotlib.ticker import MaxNLocator

    first, last = columns[0][0], max([*scene.places, 5])
    first.set_xlim(marks.padded((0, last), 0.03, 0.12))
    first.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    for panels in columns:
        for panel in panels:
            if panel is not first:
                panel.sharex(first)
        marks.stack(panels, "reading")


def signal(scene: Scene, column: int, ax: Axes) -> None:
    name, (_, values, indices) = scene.problem.signals[column].name, scene.evidence.series(column)
    marks.signal(ax, scene, column, below=0.2, above=0.2)
    _dots(ax, np.take(scene.places, indices), values)
    model.beside_readings(scene, column, ax)
    marks.mishaps(ax, scene, lambda reading: (scene.places[reading.index], dict(reading.values).get(name)), column)
    if column:
        return
    # Under drift or at other fixed values, an earlier best may be out of reach now.
    if not (scene.halted or scene.problem.drifts or scene.state.fixed):
        _best_so_far(scene, ax)
    if scene.choice and scene.result.y is not None:
        _pointer(ax, scene.result.y, scene.choice[1])


def knob(scene: Scene, k: int, ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    evidence, of = scene.evidence, scene.problem.knobs[k]
    marks.knob_axis(ax, "y", of, marks.extent(scene, k), 0.12, 0.12)
    if not of.is_log:
        ax.locator_params("y", nbins=3)
    elif ax.get_ylim()[1] < 10 * ax.get_ylim()[0]:  # with no decades to label, matplotlib would crowd the panel
        ax.minorticks_off()
        ax.yaxis.set_major_locator(MaxNLocator(3))
        ax.yaxis.set_major_formatter("{x:g}")
    _dots(ax, np.take(scene.places, evidence.indices), evidence.x[:, k])
    marks.mishaps(ax, scene, lambda reading: (scene.places[reading.index], reading.point[k]), None)
    if scene.open_ask:
        ax.plot(_RIGHT - 0.04, scene.open_ask[k], transform=ax.get_yaxis_transform(), **style.OPEN_ASK)
    if scene.choice:
        _pointer(ax, scene.choice[0][k], scene.choice[1])
    label = marks.name(scene, of.name, 12)
    ax.set_ylabel(f"{label}\nfixed" if k in scene.held else label, size="small", **marks.PLAIN)


def _dots(ax: Axes, places: Array, values: Array) -> None:
    crowded = len(places) > style.CROWD
    ax.plot(places, values, "o", color=style.BLUE, markersize=1 if crowded else 3.5, rasterized=crowded, zorder=5)


def _pointer(ax: Axes, value: float, look: style.Style) -> None:
    ax.axhline(value, **style.POINTER)
    ax.plot(_RIGHT, value, transform=ax.get_yaxis_transform(), **look)


def _best_so_far(scene: Scene, ax: Axes) -> None:
    evidence, problem = scene.evidence, scene.problem
    within = np.all([g.sign * (evidence.values[:, g.column] - g.level) >= 0 for g in problem.guards], axis=0)
    places = np.take(scene.places, evidence.indices)
    order = np.argsort(places, kind="stable")
    records = np.fmax.accumulate(np.where(within, evidence.scores, np.nan)[order])
    if np.isfinite(records).any():
        label = "best reading within the limits"
        ax.plot(places[order], problem.sign * records, drawstyle="steps-post", color="black", lw=1, label=label)
