"""A signal's readings, with the repeats of each setting averaged, and the steps that led from one to another."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen

from deltasafe.core.learning.constants import LONG_RADIUS
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Array, Indices
from deltasafe.core.proof.evidence import Evidence

_RECENT = 300  # sites whose steps are traced, so that a very long run does not get slow


@frozen(eq=False, slots=False)
class Sites:
    """A site is a setting at which the signal was read. They are in the order in which they were first measured.

    Under drift, repeats are not alike, so each reading is a site of its own.
    """

    evidence: Evidence
    column: int
    x: Array
    values: Array
    counts: Indices
    first: Indices
    """The row of the evidence that was first at each site. That reading may lack this signal, or be a glitch."""
    latest: Indices
    """The row of the signal's latest reading there."""
    of_row: Indices
    """For each row of the evidence, its site. It is −1 if the row lacks the signal."""
    scatter: Array
    """For each reading of the signal, how far it lies from the mean of its site."""

    @classmethod
    def of(cls, evidence: Evidence, column: int) -> Sites:
        rows = np.flatnonzero(~np.isnan(evidence.values[:, column]))
        firsts = rows if evidence.problem.signals[column].assumptions.drift else evidence.first_visits[rows]
        _, members, site_of, counts = np.unique(evidence.order[firsts], True, True, True)
        latest, of_row = np.zeros(len(counts), np.intp), np.full(len(evidence.x), -1, np.intp)
        np.maximum.at(latest, site_of, rows)
        of_row[rows] = site_of
        # Offsets from one member are averaged, so that equal readings have exactly their value as the mean.
        values, base = evidence.values[rows, column], evidence.values[latest, column]
        means = base + np.bincount(site_of, values - base[site_of], len(counts)) / counts
        return cls(
            evidence,
            column,
            evidence.x[latest],
            means,
            counts,
            firsts[members],
            latest,
            of_row,
            values - means[site_of],
        )

    def nearest(self, evidence: Evidence, x: Array) -> tuple[Indices, Array]:
        """For each setting the nearest site, of equals the newest; and the distances, settings by sites.

        At the time of this evidence, a site that may have drifted by the widest margin counts as a long step further.
        """
        signal, apart = evidence.problem.signals[self.column], distance.table(evidence.problem, x, self.x)
        drifts, widest = signal.assumptions.drifted(evidence.ages[self.latest]), signal.margins(self.values).max()
        staleness = LONG_RADIUS * np.minimum(drifts, widest) / widest if 0 < widest < np.inf else 0.0
        return len(self.x) - 1 - (apart + staleness)[:, ::-1].argmin(axis=1), apart

    def seconds_between(self, some: Indices, others: Indices) -> Array:
        began, ended = self.evidence.taken[self.latest].T
        return np.asarray(np.maximum(ended[some] - began[others], ended[others] - began[some]))

    @cached_property
    def recent(self) -> Indices:
        return np.arange(len(self.x))[-_RECENT:]

    @cached_property
    def apart(self) -> Array:
        """The distances, recent sites by all sites."""
        return distance.table(self.evidence.problem, self.x[self.recent], self.x)

    @cached_property
    def parents(self) -> Indices:
        """For each recent site the nearest earlier one, of equals the newest. Any other is its own parent."""
        parents = np.arange(len(self.x))
        to_earlier = np.where(parents < self.recent[:, None], self.apart, np.inf)
        parents[self.recent] = np.minimum(len(self.x) - 1 - to_earlier[:, ::-1].argmin(axis=1), self.recent)
        return parents

    @cached_property
    def steps(self) -> Array:
        """The distance from each site's parent."""
        return distance.length(self.evidence.problem, self.x[self.parents], self.x)
