"""The whole picture: which panels it has, and its title."""

from __future__ import annotations

import importlib.util
import math
import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from deltasafe.core import checks
from deltasafe.plot import layout, line, marks, plane, progress
from deltasafe.plot.layout import Column
from deltasafe.plot.scene import Scene
from deltasafe.search.base import Search, Time, seconds, state_of
from deltasafe.text import words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MISSING = "Pictures need matplotlib, from deltasafe's plot extra: pip install matplotlib"
_STATUS = {
    None: "still running",
    "converged": "more would not pay",
    "budget": "the budget is used up",
    "goal": "the goal is reached",
    "stuck": "stuck at the safe points",
    "failures": "too many failed",
    "violation": "an assumption is wrong",
}
_OBJECTIVE, _MAP = ("signal", 0), ("map", 0)
_KNOBS_A_COLUMN = 8


def available() -> bool:
    try:
        return importlib.util.find_spec("matplotlib") is not None
    except ImportError:
        return False


def require_matplotlib() -> None:
    if not available():
        raise ImportError(MISSING)


def plot(opt: Search[Any, Any], ax: Axes | None = None, *, time: Time = None) -> Axes:
    """Draw the search on `ax`, or on a new figure, and return the axes. Further panels share its space.

    That works best on a figure with `layout="constrained"`. For a live view, call `ax.clear()` and plot again.
    Axes zoom in where the search has used under a fifth of a knob's range. With drift, the picture holds as of `time`,
    by default now.
    """
    scene = Scene(state_of(opt), seconds(time))
    require_matplotlib()
    from matplotlib.axes import Axes

    columns = _columns(scene, narrow=False)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=layout.size(columns), layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        raise checks.refuse("ax", ax, "one set of matplotlib axes")
    return _draw(scene, columns, ax)


def blank(size: tuple[float, float]) -> Axes:
    """Axes that need no window and no screen."""
    require_matplotlib()
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained").add_subplot()


def offscreen(scene: Scene, *, narrow: bool = False) -> Axes:
    """The picture, for saving. A `narrow` one has a single column, for a phone."""
    columns = _columns(scene, narrow=narrow)
    return _draw(scene, columns, blank(layout.size(columns)))


def _columns(scene: Scene, *, narrow: bool) -> list[Column]:
    one_knob = scene.problem.one_knob
    signals: dict[Hashable, float] = {("signal", c): 1.5 for c in range(len(scene.problem.signals))}
    signals[_OBJECTIVE] = 3.4 if one_knob else 2.0
    knobs: dict[Hashable, float] = {} if one_knob else {("knob", k): 1.0 for k in scene.turning}
    if narrow:
        return [Column(4.6, signals | knobs | ({_MAP: 3.8} if scene.plane else {}))]
    if one_knob:
        return [Column(9, signals)]
    if scene.plane:
        return [Column(5, signals | knobs), Column(5.6, {_MAP: 4.8})]
    keys, count = list(knobs), math.ceil(len(knobs) / _KNOBS_A_COLUMN)
    rows = math.ceil(len(keys) / max(count, 1))
    groups = (keys[i * rows : (i + 1) * rows] for i in range(count))
    return [Column(5.3, signals), *(Column(5 if count == 1 else 3.6, dict.fromkeys(group, 1.0)) for group in groups)]


def _draw(scene: Scene, columns: list[Column], ax: Axes) -> Axes:
    panels = layout.split(ax, columns, _OBJECTIVE)
    stacks = [[panels[key] for key in column.heights if key != _MAP] for column in columns]
    if scene.problem.one_knob:
        line.draw(scene, stacks[0])
    else:
        progress.share_axis(scene, list(filter(None, stacks)))
        for column in range(len(scene.problem.signals)):
            progress.signal(scene, column, panels["signal", column])
        for k in scene.turning:
            progress.knob(scene, k, panels["knob", k])
        if scene.plane:
            plane.draw(scene, panels[_MAP])
    ax.set_title(_title(scene, max(int(13 * layout.inches(ax)), 30)), size="medium", pad=11, **marks.PLAIN)
    layout.add_legend(ax)
    return ax


def _title(scene: Scene, width: int) -> str:
    problem, state = scene.problem, scene.state
    lines = [f"{words.count(state.measurements, 'measurement')}: {_STATUS[state.stop_reason]}"]
    if problem.drifts and not scene.halted:
        lines.append(f"as of {words.moment(scene.time)}")
    if problem.learns:
        lines.append("an estimate, from learnt values")
    elif problem.risk and not scene.halted:
        lines.append(f"certified with {words.confidence(problem.risk)} confidence")
    if held := [(problem.knobs[k].name, value) for k, value in scene.held.items()]:
        values = (f"{name} = {words.near(problem, name, value)}{words.unit(problem, name)}" for name, value in held)
        lines.append(f"with {', '.join(values)}")
    return "\n".join(textwrap.fill(text, width, max_lines=2, placeholder="…") for text in lines)
