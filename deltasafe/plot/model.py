"""The user's model of a signal, in a colour and a shape that no reading has."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from deltasafe.core.problem.geometry import Array
from deltasafe.plot import marks, style
from deltasafe.plot.scene import Scene
from deltasafe.strategies.surrogate import values_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANY = 40  # marks, beyond which they are small


def samples(scene: Scene, column: int, ax: Axes) -> None:
    """For one knob. A curve between the samples would show what the model never said."""
    model, name = scene.problem.model, scene.problem.signals[column].name
    if model and name in model.series:
        (x, values), (left, right) = model.series[name], ax.get_xlim()
        in_view = (left <= x[:, 0]) & (x[:, 0] <= right)
        _draw(ax, x[in_view, 0], values[in_view])


def beside_readings(scene: Scene, column: int, ax: Axes) -> None:
    """For several knobs: the model at the setting of each reading."""
    x, _, indices = scene.evidence.series(column)
    if (values := values_at(scene.problem, column, x)) is not None:
        _draw(ax, np.take(scene.places, indices), values)


def _draw(ax: Axes, across: Array, values: Array) -> None:
    """The readings' scale is set already. It grows by at most half each way, so that no model can squash them."""
    if not len(values):
        return
    ax.plot(across, values, markersize=3 if len(values) > _MANY else 6, **style.MODEL)
    bottom, top = marks.padded(ax.get_ylim(), 0.5, 0.5)
    if len(near := values[(bottom <= values) & (values <= top)]):
        spare = (top - bottom) / 40
        ax.set_ylim(min(ax.get_ylim()[0], near.min() - spare), max(ax.get_ylim()[1], near.max() + spare))
    else:
        ax.text(0.5, 0.97, "the model is off this scale", transform=ax.transAxes, **style.MODEL_NOTE)
