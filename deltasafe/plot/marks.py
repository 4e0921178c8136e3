"""What the panels have in common. The user's names and units are drawn as they are, never as TeX."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from deltasafe.core.problem.geometry import Array
from deltasafe.core.problem.knob import Knob
from deltasafe.core.problem.reading import Reading
from deltasafe.plot import style
from deltasafe.plot.scene import Scene
from deltasafe.text import words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Place = Callable[[Reading], tuple[float, float | None]]
"""Where a reading lies in a panel. The height is None if it lacks the panel's signal."""
PLAIN: style.Style = {"parse_math": False, "usetex": False}


def name(scene: Scene, of: str, width: int = 60, shown: str = "") -> str:
    """An axis' label, in lines of at most `width` letters. A long name breaks after a space, a _ or a colon."""
    pieces = re.findall(rf".{{1,{width}}}?(?:[ _:]|$)|.{{{width}}}", shown or of)
    if unit := words.unit(scene.problem, of).strip():
        pieces.append(f" ({unit})")
    lines = pieces[:1]
    for piece in pieces[1:]:
        if len(lines[-1] + piece) <= width:
            lines[-1] += piece
        else:
            lines.append(piece)
    # The ends of a name tell it from its neighbours.
    return "\n".join(line.strip() for line in (lines if len(lines) <= 4 else [lines[0], "…", *lines[-2:]]))


def points(ax: Axes, at: Iterable[Sequence[float]], look: style.Style, **more: Any) -> None:
    """Mark these places. With none, nothing is drawn, so that the legend does not list the mark."""
    if at := list(at):
        ax.plot(*np.transpose(at), **look, **more)


def readings(ax: Axes, x: Array, y: Array, order: Any) -> None:
    if not len(x):
        return
    crowded = len(x) > style.CROWD
    look: style.Style = {"s": 24, "edgecolors": "black", "linewidths": 0.6, "zorder": 5}
    small: style.Style = {"s": 8, "linewidths": 0.2, "rasterized": True} if crowded else {}
    ax.scatter(x, y, c=order, cmap="Greys", **look | small)
    ax.scatter([], [], color="grey", label="readings (white first, black last)", **look)


def mishaps(ax: Axes, scene: Scene, place: Place, column: int | None) -> None:
    """Cross out the discarded readings, and ring the conflicting ones. The panel's scale must be set already."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()

    def visible(readings: Iterable[Reading]) -> dict[int, tuple[float, float]]:
        placed = ((reading.index, *place(reading)) for reading in readings)
        return {i: (x, y) for i, x, y in placed if y is not None and left <= x <= right and bottom <= y <= top}

    points(ax, visible(r for r in scene.evidence.readings if r.discarded).values(), style.DISCARDED)
    rings = visible(scene.conflicting(column))
    points(ax, rings.values(), style.CONFLICT)
    for rank, (index, at) in enumerate(sorted(rings.items(), key=lambda ring: ring[1])):
        side = -1 if rank == 0 else 1  # away from each other, since they are often close
        where: style.Style = {"ha": "right" if side < 0 else "left", "va": "center", "textcoords": "offset points"}
        ax.annotate(str(index), at, (11 * side, 0), color=style.RED, weight="bold", zorder=8, **where)


def signal(ax: Axes, scene: Scene, column: int, *, below: float, above: float) -> None:
    """A signal's axis and its limits. The scale follows the readings, with these shares of their spread to spare."""
    problem, of = scene.problem, scene.problem.signals[column]
    guards = [guard for guard in problem.guards if guard.column == column]
    for guard in guards:
        ax.axhline(guard.level, label="limit", **style.LIMIT)
        text = f"at {'least' if guard.sign > 0 else 'most'} {words.number(guard.level)}{words.unit(problem, of.name)}"
        ax.text(0.015, guard.level, text, transform=ax.get_yaxis_transform(), **style.LIMIT_LABEL | PLAIN)
    estimate = [] if column or scene.result.y is None else [scene.result.y]
    if len(seen := np.concatenate([scene.evidence.series(column)[1], [guard.level for guard in guards], estimate])):
        noise = of.assumptions.noise_bound if of.assumptions.has_noise_bound else 0.0
        spread = float(np.ptp(seen)) + 2 * noise or abs(float(seen[0])) or 1.0
        ax.set_ylim(seen.min() - below * spread, seen.max() + above * spread)
    ax.set_ylabel(name(scene, of.name, 18 if column else 26), **PLAIN)


def extent(scene: Scene, k: int, also: Iterable[float] = ()) -> tuple[float, float]:
    """The part of a knob's range to show: all of it, unless what is drawn would then be too small to see."""
    knob, used = scene.problem.knobs[k], [*scene.evidence.x[:, k], *(point[k] for point in scene.marked), *also]
    used += [scene.held[k]] if k in scene.held else []
    low, high = (min(max(float(end), knob.low), knob.high) for end in (np.min(used), np.max(used)))
    if not 0 < (math.log(high / low) if knob.is_log else high - low) < knob.span / 5:
        return knob.low, knob.high
    low, high = padded((low, high), 0.5, 0.5, is_log=knob.is_log)
    return max(low, knob.low), min(high, knob.high)


def knob_axis(ax: Axes, which: str, knob: Knob, ends: tuple[float, float], before: float, after: float) -> None:
    """Make the "x" or the "y" axis a knob's: on its scale, and with these shares to spare beyond the ends."""
    if knob.is_log:
        ax.set(**{f"{which}scale": "log"})
    ax.set(**{f"{which}lim": padded(ends, before, after, is_log=knob.is_log)})


def padded(ends: tuple[float, float], before: float, after: float, *, is_log: bool = False) -> tuple[float, float]:
    if is_log:
        ratio = ends[1] / ends[0]
        return ends[0] / ratio**before, ends[1] * ratio**after
    width = ends[1] - ends[0] or abs(ends[0]) or 1.0
    return ends[0] - before * width, ends[1] + after * width


def stack(panels: Sequence[Axes], label: str) -> None:
    """Panels above one another, with one horizontal axis."""
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
    panels[-1].set_xlabel(label, **PLAIN)
    panels[-1].figure.align_ylabels(panels)
