"""Pictures saved to files, with no window and no screen."""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Array
from deltasafe.plot import layout, marks, picture
from deltasafe.plot.picture import available as available
from deltasafe.plot.scene import Scene
from deltasafe.search.base import Search, Time, seconds, state_of
from deltasafe.tables.readings import require_no_database

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff")


def require_writable(file: str) -> str:
    """The picture's format, once it is clear that it can be saved."""
    picture.require_matplotlib()
    path = Path(file)
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise checks.refuse("The picture's file", file, f"named with one of the endings {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {file}: the folder {path.parent} does not exist.")
    require_no_database(path)
    return kind


def of_search(opt: Search[Any, Any], time: Time = None) -> Axes:
    return picture.offscreen(Scene(state_of(opt), seconds(time)))


def of_demo(opt: Search[Any, Any], x: Array, truth: Array) -> Axes:
    ax = of_search(opt)
    ax.plot(x, truth, color="black", linewidth=1, label="true signal (hidden)")
    ax.set_xlim(marks.padded((x[0], x[-1]), 0.02, 0.02))
    ax.set_ylim(top=max(ax.get_ylim()[1], truth.max() + 0.1 * (truth.max() - truth.min())))
    layout.add_legend(ax)
    return ax


def of_regret(points: dict[str, list[tuple[float, float]]]) -> Axes:
    ax = picture.blank((7, 4.2))
    styles = (("o-", "#0072B2"), ("s--", "#D55E00"), ("^:", "black"))
    for (method, pairs), (style, colour) in zip(points.items(), styles, strict=True):
        ax.loglog(*zip(*sorted(pairs), strict=True), style, color=colour, label=method)
    ticks = [25, 50, 100, 200, 400]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="measurements", ylabel="regret, as a share of the range", title="The paper's 18 problems")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def save(ax: Axes, file: str) -> None:
    content = io.BytesIO()
    ax.figure.canvas.print_figure(content, format=require_writable(file), dpi=110)
    Path(file).write_bytes(content.getvalue())
