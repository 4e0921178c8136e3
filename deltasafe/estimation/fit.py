"""Tell a curve's slope from its noise, by local fits whose width suits the data.

The noise's σ comes from how far each reading lies from a polynomial through its neighbours. The slope comes from the
means of neighbouring groups of readings, of every size: it is the steepest that this noise cannot explain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from attrs import frozen
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.geometry import Array

MARGIN = 2  # on what a fit shows, before it is suggested
_ORDERS = (2, 4, 6)  # neighbours in a local polynomial: few follow a kink, and many a coarsely sampled wave
_ENOUGH = 3  # residuals, below which noise cannot be told from shape
_STRETCH, _STRETCHES = 40, 12  # noise may vary along a scan: the fewest residuals in a stretch, and the most stretches
_COARSE = 1 / 6  # a slope over this share of the range counts in full, noise or not
_NEARBY = 7  # points on each side that count as near
_DENSE, _GLITCH = 100, 100  # the points of a dense scan, and the most σ of a glitch in it
_MEDIAN = 0.6745  # of the size of a Gaussian error, in σ


@frozen
class Curves:
    """Scans of one knob laid end to end, each sorted, with the readings at one setting averaged."""

    curve: NDArray[np.intp]
    """Which scan each point belongs to."""
    x: Array
    y: Array
    count: NDArray[np.intp]
    scatter: Array
    """The residuals of repeated readings, scaled to the size of one reading's error."""

    @classmethod
    def of(cls, curve: NDArray[np.intp], x: Array, y: Array) -> Curves:
        # A row that is there twice may be a copy, so it is no evidence of a quiet meter.
        rows = np.unique(np.column_stack([curve, x, y]), axis=0)
        places, group, count = np.unique(rows[:, :2], axis=0, return_inverse=True, return_counts=True)
        group = group.ravel()
        mean, size = np.bincount(group, rows[:, 2]) / count, count[group]
        scatter = (rows[:, 2] - mean[group])[size > 1] * np.sqrt(size[size > 1] / (size[size > 1] - 1))
        return cls(places[:, 0].astype(np.intp), places[:, 1], mean, count, np.abs(scatter))

    def residuals(self, order: int) -> Array:
        """How far each point is from the polynomial through its neighbours, scaled to one reading's error."""
        if len(self.x) <= order:
            return np.empty(0)
        whole = self.curve[order:] == self.curve[:-order]
        x, y, count = (sliding_window_view(a, order + 1)[whole] for a in (self.x, self.y, self.count))
        x = (x - x[:, :1]) / (x[:, -1:] - x[:, :1])
        gaps = np.maximum(np.abs(x[:, :, None] - x[:, None, :]) + np.eye(order + 1), 1e-15)
        weights = (-1.0) ** np.arange(order + 1) / gaps.prod(axis=2)
        sizes: Array = np.abs((weights * (y - y[:, :1])).sum(axis=1)) / np.sqrt((weights**2 / count).sum(axis=1))
        return sizes

    def sigma(self) -> tuple[Array, int]:
        """The noise's standard deviation at each point, and how many residuals show it."""
        options = [np.concatenate([self.residuals(order), self.scatter]) for order in _ORDERS]
        options = [sizes for sizes in options if len(sizes) >= 3 * _ENOUGH] or options[:1]
        # Shape that a polynomial cannot follow only adds to its residuals, so the least are the truest.
        sizes = min(options, key=_typical)
        along = sizes[: len(sizes) - len(self.scatter)]
        shown = len(along) + len(self.scatter) - int((self.count > 1).sum())
        overall = max(_typical(sizes), self._digit() / math.sqrt(12))
        stretches = np.array_split(
            along, int(np.clip(len(along) // _STRETCH, np.clip(len(along) // 10, 1, 3), _STRETCHES))
        )
        local = np.array([max(_typical(part), overall) for part in stretches])
        return local[np.arange(len(self.x)) * len(local) // len(self.x)], shown

    def _digit(self) -> float:
        """The last digit of a meter, if it is so coarse that many neighbours read the same."""
        jumps = np.abs(np.diff(self.y))[np.diff(self.curve) == 0]
        moves = jumps[jumps > 0]
        if not _ENOUGH <= len(moves) < 0.75 * len(jumps):
            return 0.0
        least = float(moves.min())
        return least if (moves < 1.01 * least).sum() >= _ENOUGH else 0.0

    def steepest(self, sigma: Array) -> tuple[float, int]:
        """The steepest slope that is not noise, and how many points were averaged on each side to see it.

        It compares the means of neighbouring groups of points, for groups of every size, and takes the slope that
        stands highest after its possible error is taken off.
        """
        chance = math.sqrt(2 * math.log(len(self.x))) + 1.5  # in σ: more than any of so many errors is likely to be
        cleaned = self._without_glitches(sigma)
        spacing = _running_median(np.abs(np.diff(self.x)), _NEARBY)
        sigma, digit = self._nearby(sigma), self._digit()
        highest = slope = coarse = 0.0
        width = max(len(self.x) // 8, 1)
        for size in sorted({round(1.4**power) for power in range(int(math.log(len(self.x), 1.4)) + 1)}):
            if 2 * size > len(self.x):
                break
            x, y, variance = (running_mean(a, size) for a in (self.x, cleaned, sigma**2 / self.count))
            run = x[size:] - x[:-size]
            # Settings much closer than their neighbours are repeats, whose difference is noise.
            valid = (self.curve[2 * size - 1 :] == self.curve[: len(run)]) & (
                run > size * spacing[size - 1 :][: len(run)] / 2
            )
            if not valid.any():
                continue
            run, rise = run[valid], np.abs(y[size:] - y[:-size])[valid]
            error = np.sqrt(np.maximum(variance[size:] + variance[:-size], 0)[valid] / size)
            least = (rise - chance * error - digit) / run
            best = int(least.argmax())
            if least[best] > highest:
                highest, width = least[best], size
                slope = (rise[best] + error[best]) / run[best]
            coarse = max(coarse, float((rise / run)[run >= _COARSE * np.ptp(self.x)].max(initial=0)))
        return max(float(slope), coarse), width

    def _nearby(self, sigma: Array) -> Array:
        """σ, raised where a short stretch is noisier than the rest, as the top of a peak of counts is."""
        sizes = self.residuals(4)
        if len(sizes) < 2 * _NEARBY:
            return sigma
        nearby = _running_median(sizes, 2 * _NEARBY + 1) / _MEDIAN
        return np.maximum(sigma, nearby[np.arange(len(sigma)) * len(nearby) // len(sigma)])

    def _without_glitches(self, sigma: Array) -> Array:
        """In a dense scan, a lone reading off the curve is a tail of the noise, unless it is far off."""
        if len(self.x) < _DENSE * len(np.unique(self.curve)):
            return self.y
        middle = _running_median(self.y, 3)
        off = np.abs(self.y - middle)
        return np.where((off > 2 * sigma) & (off < _GLITCH * sigma), middle, self.y)

    def jump(self, slope: float) -> float:
        """The most by which neighbours differ beyond this slope."""
        beyond = np.abs(np.diff(self.y)) - slope * np.diff(self.x)
        return float(beyond[np.diff(self.curve) == 0].max(initial=0))


@frozen
class Fit:
    slopes: Array
    noise: float
    """A bound on one reading's error, with its margin. Never 0."""
    noise_is_known: bool
    width: int
    """How many neighbours were averaged along the first knob."""


def fit(knobs: Sequence[Curves], values: Array, spread: float) -> Fit:
    """The steepest slope along each knob, and the noise. `spread` is half the widest at one setting."""
    noises = [curves.sigma() for curves in knobs]
    with np.errstate(over="ignore"):
        found = [curves.steepest(sigma) for curves, (sigma, _) in zip(knobs, noises, strict=True)]
    digit = _last_digit(values)
    # 4σ covers a few hundred Gaussian readings, and a σ from few residuals may well be too low.
    scatter = max(4 * float(sigma.max()) * (1 + 1 / math.sqrt(max(shown, 1))) for sigma, shown in noises)
    jump = max(curves.jump(slope) for curves, (slope, _) in zip(knobs, found, strict=True))
    noise = max(scatter, 0.75 * jump, 2 * spread, digit / 2)
    known = spread > 0 or any(shown >= _ENOUGH and sigma.max() > digit / 100 for sigma, shown in noises)
    # A flat scan does not show a slope of 0: one that stays within the noise of its mean would look the same.
    hidden = [noise / math.sqrt(len(curves.x)) / float(np.ptp(curves.x)) for curves in knobs]
    slopes = np.maximum([slope for slope, _ in found], hidden)
    if not ((slopes > 0) & (MARGIN * slopes < checks.OVERLOAD)).all():
        raise InputError("The table's slope is too large or too small to work with. Use other units.")
    return Fit(slopes, noise, known, found[0][1])


def _typical(sizes: Array) -> float:
    """σ from residuals. The median ignores those at a step or a spike, and the mean square wastes none of a few."""
    return min(float(np.median(sizes)) / _MEDIAN, math.sqrt((sizes**2).mean())) if len(sizes) else 0.0


def _running_median(values: Array, size: int) -> Array:
    medians: Array = np.median(sliding_window_view(np.pad(values, size // 2, "reflect"), size), axis=1)
    return medians


def running_mean(values: Array, size: int) -> Array:
    if size == 1:
        return values
    sums = np.concatenate([[0], np.cumsum(values - values[0])])
    means: Array = values[0] + (sums[size:] - sums[:-size]) / size
    return means


def _last_digit(values: Array) -> float:
    """The unit of the finest digit that the values have, up to 12 significant ones."""
    sample = values[:: len(values) // 1000 + 1]
    places = [Decimal(f"{value:.12g}").as_tuple().exponent for value in sample if value]
    return max(10.0 ** min((int(place) for place in places), default=0), 1e-12 * float(np.abs(values).max()), 1e-300)
