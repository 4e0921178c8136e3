"""What a log at one setting says about drift and δ."""

from __future__ import annotations

import textwrap

import numpy as np
from attrs import frozen

from deltasafe.core.errors import InputError
from deltasafe.core.message import Argument
from deltasafe.core.problem.assumptions import HOUR, Drift
from deltasafe.core.problem.geometry import Array
from deltasafe.estimation.fit import MARGIN, Curves, fit, running_mean
from deltasafe.tables.times import Times
from deltasafe.text import words

_FEWEST = 5  # different times, below which noise cannot be told from drift


@frozen
class DriftEstimate:
    """What a log shows, for its own setting and its own hours. It is no proof.

    Attributes:
        suggested_drift: Twice the steepest rate of a smooth fit, and twice its whole swing.
        suggested_noise_bound: The δ that was given, if that explains the log together with the drift; or else from
            the residuals.
        rows: The rows that were used.
        hours: The time that they span.
    """

    suggested_drift: Drift
    suggested_noise_bound: float
    rows: int
    hours: float
    _doubts: tuple[str, ...] = ()

    _repr_pretty_ = words.as_printed

    def __str__(self) -> str:
        drift, noise = self.suggested_drift, words.literal(self.suggested_noise_bound, up=True)
        rate, swing = (words.literal(value or 0.0, up=True) for value in (drift.per_hour, drift.at_most))
        notes = (
            "This is from a smooth fit and its residuals, with a margin that is a rule of thumb, and is not a proof. "
            "It holds only for the setting and the conditions of the log: drift is often larger where the signal is "
            "steep, and on a day of other weather."
        )
        return (
            f"From {words.count(self.rows, 'row')} over {self.hours:.3g} hours:\n"
            f"  Suggested:   drift=Drift(per_hour={rate}, at_most={swing}), noise_bound={noise}\n"
        ) + textwrap.fill(" ".join([notes, *self._doubts]), 100)


def from_log(times: Times, data: Array, given: float | None) -> DriftEstimate:
    """Drift is the slope of a scan along time. `data` has the table's knobs, which may be NaN, and then its signal."""
    table, settings = times.table, data[:, :-1]
    moved = np.argwhere(np.abs(settings - np.fmin.reduce(settings)) > 0)
    if len(moved):
        row, k = moved[0]
        fault = "is not the only setting. Drift is told from a log at one setting; for a scan, leave out "
        raise table.bad_cell(row, [k], fault + Argument("time"))
    spans = np.array([span or (np.nan, np.nan) for span in times.spans()])
    # A row with no time, or one in the hour that comes twice, cannot be placed among the others.
    widths = spans[:, 1] - spans[:, 0]
    placed = widths <= np.fmin.reduce(widths) + 60
    if len(np.unique(spans[placed, 0])) < _FEWEST:
        raise InputError(f"{table.origin} has fewer than {_FEWEST} different times, too few to tell drift from noise.")
    found = _fitted((spans[placed, 0] - spans[placed, 0].min()) / HOUR, data[placed, -1], given)
    if unplaced := int((~placed).sum()):
        table.notes.append(f"{table.origin}: left out {words.count(unplaced, 'row')} whose time is missing or unclear.")
    return found


def _fitted(hours: Array, values: Array, given: float | None) -> DriftEstimate:
    log = Curves.of(np.zeros(len(hours), np.intp), hours, values)
    smooth = fit([log], values, 0.0)
    trend = running_mean(log.y, smooth.width)
    edge = len(log.y) // 20  # points that count as an end of the log
    rate = MARGIN * float(smooth.slopes[0])
    # Averaging rounds off the extremes, which single readings then still show. A flat log does not show 0.
    swings = np.ptp(trend), np.ptp(values) - 2 * smooth.noise, smooth.noise / np.sqrt(len(log.y))
    swing = MARGIN * float(max(swings))
    least = _least_noise(hours, values, rate, swing)
    given_suffices = bool(given and given >= least)
    at_an_end = any(not edge < at < len(trend) - 1 - edge for at in (trend.argmin(), trend.argmax()))
    doubts = []
    if at_an_end and swings[0] > smooth.noise / 2:
        doubts.append("An extreme lies at an end of the log, so the signal may go further: if so, leave at_most out.")
    if given is not None and not given_suffices:
        doubts.append("The given noise_bound is not suggested: it is 0, or the log scatters more.")
    if not (smooth.noise_is_known or given_suffices):
        doubts.append("The log shows no noise, so noise_bound is only a stand-in.")
    noise = given if given and given_suffices else max(smooth.noise, 1.25 * least)
    drift = Drift(per_hour=rate, at_most=swing)
    return DriftEstimate(drift, noise, len(values), float(hours.max()), tuple(doubts))


def _least_noise(hours: Array, values: Array, rate: float, swing: float) -> float:
    """The least δ with which this drift explains every pair of readings."""
    beyond = float(np.ptp(values)) - swing
    for sign in (1, -1):
        ahead = sign * values - rate * hours
        ahead = ahead[np.lexsort((ahead, hours))]
        beyond = max(beyond, float((ahead - np.minimum.accumulate(ahead)).max()))
    return beyond / 2
