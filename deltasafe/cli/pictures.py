"""Pictures saved to files, with no window and no screen."""

from __future__ import annotations

import importlib.util
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.plot import _MISSING, _figure_size, plot
from deltasafe.search.base import Search
from deltasafe.tables.readings import require_no_database

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff")


def available() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def require_writable(file: str) -> str:
    """The picture's format, once it is clear that it can be saved."""
    if not available():
        raise ImportError(_MISSING)
    path = Path(file)
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise checks.refuse("The picture's file", file, f"named with one of the endings {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {file}: the folder {path.parent} does not exist.")
    require_no_database(path)
    return kind


def blank(size: tuple[float, float]) -> Axes:
    if not available():
        raise ImportError(_MISSING)
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="tight").add_subplot()


def of_search(opt: Search[Any, Any]) -> Axes:
    return plot(opt, blank(_figure_size(opt._state.problem)))


def of_regret(points: dict[str, list[tuple[float, float]]]) -> Axes:
    ax = blank((7, 4.2))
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
    picture = io.BytesIO()
    ax.figure.canvas.print_figure(picture, format=require_writable(file), dpi=110)
    Path(file).write_bytes(picture.getvalue())
