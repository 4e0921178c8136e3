"""Share the space of one set of axes among several panels and their legend."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from attrs import frozen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEPT = "_deltasafe_panels"  # on the user's axes: the space that they had, the other panels, and the legend's axes
_LEGEND_COLUMN = 2.3  # inches


@frozen
class Column:
    width: float
    heights: dict[Hashable, float]
    """Each panel's, from the top. All sizes are in inches, on a figure of our own."""


def size(columns: list[Column]) -> tuple[float, float]:
    width = sum(column.width for column in columns)
    return width, _height(columns) + _legend_height(width) + 0.9


def _height(columns: list[Column]) -> float:
    return max(sum(column.heights.values()) for column in columns)


def _legend_height(width: float) -> float:
    return 0.5 if width > 6 else 0.9


def split(ax: Axes, columns: list[Column], main: Hashable) -> dict[Hashable, Axes]:
    """`ax` becomes the main panel. The panels that it was given before are removed, so that it can be drawn again."""
    from matplotlib.gridspec import GridSpec
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    figure: Any = ax.figure
    space, old, old_legend = getattr(ax, _KEPT, (ax.get_subplotspec(), [], None))
    for panel in [*old, old_legend]:
        if panel and panel in figure.axes:
            panel.remove()
    if space is None:
        left, bottom, right, top = ax.get_position().extents
        space = GridSpec(1, 1, figure, left=left, bottom=bottom, right=right, top=top)[0]
    # Only the constrained layout finds room for the labels between nested panels.
    gap = 0.0 if isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine) else 0.3
    heights = _height(columns), _legend_height(size(columns)[0])
    widths = [column.width for column in columns]
    grid = space.subgridspec(2, len(columns), height_ratios=heights, width_ratios=widths, hspace=gap, wspace=gap)
    panels: dict[Hashable, Axes] = {}
    for place, column in enumerate(columns):
        ratios = list(column.heights.values())
        cells = grid[0, place].subgridspec(len(ratios), 1, height_ratios=ratios, hspace=gap / 2)
        for row, key in enumerate(column.heights):
            panels[key] = ax if key == main else figure.add_subplot(cells[row])
            panels[key].set_subplotspec(cells[row])
    legend = figure.add_subplot(grid[1, :])
    legend.set_axis_off()
    setattr(ax, _KEPT, (space, [panel for panel in panels.values() if panel is not ax], legend))
    return panels


def inches(ax: Axes) -> float:
    """The width of the axes."""
    return float(ax.bbox.width / ax.figure.dpi)


def add_legend(ax: Axes) -> None:
    """One legend for all the panels that `ax` was split into. It replaces the last."""
    _, others, home = getattr(ax, _KEPT)
    entries: dict[str, Any] = {}
    for panel in (ax, *others):
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = max(round(inches(home) / _LEGEND_COLUMN), 1)
    home.legend(entries.values(), entries, loc="upper center", ncols=columns, frameon=False, fontsize="small")
