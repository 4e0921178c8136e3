"""What a scan says about L and δ."""

from __future__ import annotations

import textwrap

import numpy as np
from attrs import evolve, frozen

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.exact import ROUNDING
from deltasafe.core.pairs import Pairs
from deltasafe.core.problem import Array, Naming, Setting
from deltasafe.storage import database
from deltasafe.storage.database import FilePath
from deltasafe.tables import columns
from deltasafe.tables.readings import Picked, picked_names, setting_columns
from deltasafe.text import words

_MARGIN = 2


@frozen
class Estimate:
    """Lower bounds from a scan. The true L and δ can only be shown to be larger, never to be this small."""

    lipschitz: Setting
    """The least L that the scan allows together with `noise_bound`."""
    noise_bound: float
    """The δ that was given, or else the least that the repeated settings allow."""
    suggested_lipschitz: Setting
    suggested_noise_bound: float
    rows: int
    repeats: int
    """The rows that measure a setting again."""

    def __str__(self) -> str:
        blind = not self.repeats and not self.noise_bound

        def pair(slope: Setting, noise: float) -> str:
            shown = " unknown" if blind else f"={words.literal(noise, up=True)}"
            return f"lipschitz={words.literal(slope, up=True)}, noise_bound{shown}"

        notes = (
            "These are lower bounds, not guarantees: a scan misses what is steeper between its points, and noise "
            "that it did not happen to meet. The margin is a rule of thumb; check it against what you know of the rig."
        )
        if blind:
            notes += (
                " No setting was repeated, so the scan says nothing about the noise, and any noise counts as slope. "
                "Repeat a setting ten times or more, or give --noise-bound."
            )
        slopes = self.lipschitz.values() if isinstance(self.lipschitz, dict) else [self.lipschitz]
        if 0 in slopes:
            notes += " A slope of 0 means that noise alone explains the scan, so it says nothing about that slope."
        return (
            f"From {words.count(self.rows, 'row')}, with {words.count(self.repeats, 'repeat')}:\n"
            f"  At least:       {pair(self.lipschitz, self.noise_bound)}\n"
            f"  With a margin:  {pair(self.suggested_lipschitz, self.suggested_noise_bound)}\n"
        ) + textwrap.fill(notes, 100)


def estimate(
    path: FilePath,
    *,
    x: Picked = None,
    y: str | None = None,
    noise_bound: float | None = None,
    decimal: str | None = None,
) -> Estimate:
    """The least L and δ that a table of readings allows, and a margin to add.

    Give `noise_bound` if you know it. For several knobs, `x` lists their columns, and each knob's slope comes
    from the rows that differ in that knob alone.
    """
    file, knobs = database.checked_path(path), picked_names("x" if x is None else x)
    if not knobs:
        raise checks.refuse("x", x, "one or more columns")
    given = None if noise_bound is None else checks.non_negative("noise_bound", noise_bound)
    wanted = setting_columns(knobs, y)
    table = columns.read(file, wanted, decimal)
    for row, cells in table.rows:
        if None in cells:
            raise table.empty_cell(row, wanted[cells.index(None)])
    data = np.array([cells for _, cells in table.rows], float)
    at, values = data[:, np.argsort(knobs)], data[:, -1]
    places = _groups(at)
    spread = max(float(np.ptp(values[rows])) for rows in places) / 2
    scan = Pairs(at, values, np.ones(len(knobs)), spread if given is None else given, ROUNDING * np.abs(values))
    if spread - scan.noise > scan.slack.max():
        raise checks.refuse("noise_bound", given, f"at least {spread:.6g}, half the spread at one setting of {file}")
    scan = evolve(scan, noise=max(scan.noise, spread), slack=scan.slack + ROUNDING * spread)
    slopes = np.array([_slope(scan, k, f"{file}'s {name!r}") for k, name in enumerate(sorted(knobs))])
    # Rows that differ in several knobs can ask for more than each knob shows alone.
    together = evolve(scan, slopes=slopes).least_factor() if slopes.all() else 1.0
    naming = Naming(knobs if len(knobs) > 1 else None)
    return Estimate(
        naming.setting(slopes),
        scan.noise,
        naming.setting(_MARGIN * together * slopes),
        _MARGIN * spread if given is None else scan.noise,
        len(data),
        len(data) - len(places),
    )


def _groups(keys: Array) -> list[list[int]]:
    groups: dict[tuple[float, ...], list[int]] = {}
    for row, key in enumerate(keys.tolist()):
        groups.setdefault(tuple(key), []).append(row)
    return list(groups.values())


def _slope(scan: Pairs, k: int, name: str) -> float:
    lines = [rows for rows in _groups(np.delete(scan.x, k, axis=1)) if len(rows) > 1 and np.ptp(scan.x[rows, k])]
    if not lines:
        raise InputError(f"No two rows differ in {name} alone, so its slope cannot be told. Scan one knob at a time.")
    slope = 0.0
    for rows in lines:
        line = Pairs(scan.x[rows, k, None], scan.values[rows], np.ones(1), scan.noise, scan.slack[rows])
        slope = line.least_factor(slope)
    return slope
