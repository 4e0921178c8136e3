"""What a scan says about L and δ."""

from __future__ import annotations

import json
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from attrs import asdict, fields, frozen
from numpy.typing import NDArray

from deltasafe.core import checks
from deltasafe.core.errors import DeltaSafeWarning, InputError
from deltasafe.core.exact import ROUNDING
from deltasafe.core.message import Argument
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Naming, Setting
from deltasafe.core.problem.geometry import Array
from deltasafe.core.proof.pairs import Pairs
from deltasafe.estimation.fit import MARGIN, Curves, fit
from deltasafe.estimation.logs import DriftEstimate, from_log
from deltasafe.search.base import seconds
from deltasafe.storage import database
from deltasafe.storage.database import FilePath
from deltasafe.tables import columns
from deltasafe.tables.columns import Name, Picked, is_yes, picked_names, require_few, setting_columns, time_columns
from deltasafe.tables.headers import Column
from deltasafe.tables.times import Times
from deltasafe.text import words


@frozen
class Estimate:
    """What a scan shows, inside its own range. None of it proves that L or δ is small enough.

    A feature with fewer than about five readings across it is missed, or taken for noise. If the printed estimate says
    that the noise is unknown, do not use `suggested_noise_bound`.

    Attributes:
        lipschitz: The least L that the scan allows if the noise is only `noise_bound`. With more noise, L may be
            smaller.
        noise_bound: The δ that was given, or else the least that the repeated settings allow.
        suggested_lipschitz: Twice the steepest slope of a smooth fit. It does not depend on a δ that was given.
        suggested_noise_bound: The δ that was given, if that explains the scan together with the suggested L; or else
            from the residuals.
        rows: The rows that were used.
        repeats: The rows that measure a setting again.
    """

    lipschitz: Setting
    noise_bound: float
    suggested_lipschitz: Setting
    suggested_noise_bound: float
    rows: int
    repeats: int
    _scanned: str = "the scanned range"
    _noise_is_known: bool = True
    _overruled: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of 0.1.0 lacks the private fields, which take their defaults.
        for field in fields(Estimate):
            object.__setattr__(self, field.name, state.get(field.name, field.default))

    _repr_pretty_ = words.as_printed

    def __str__(self) -> str:
        slope = words.literal(self.suggested_lipschitz, up=True)
        noise = words.literal(self.suggested_noise_bound, up=True)
        python, flag = (noise, noise) if self._noise_is_known else ('"learn"', "learn")
        if isinstance(self.suggested_lipschitz, dict):
            pairs = self.suggested_lipschitz.items()
            slopes = ", ".join(f"{json.dumps(name)} = {words.literal(value, up=True)}" for name, value in pairs)
            other = f"in TOML:     lipschitz = {{ learn = true, at_least = {{ {slopes} }} }}"
        else:
            other = f"as flags:    --lipschitz learn:{slope} --noise-bound {flag}"
        scope = (
            f"This L holds only inside {self._scanned}. A rig is often far steeper outside a scan, so let the "
            "search learn the slope from here up, unless physics gives you a bound:"
        )
        lines = [f"From {words.count(self.rows, 'row')}, with {words.count(self.repeats, 'repeat')}:"]
        if self._shows_least:
            least = f"={words.literal(self.noise_bound, up=True)}" if self.noise_bound else " unknown"
            lines.append(f"  At least:    lipschitz={words.literal(self.lipschitz, up=True)}, noise_bound{least}")
        lines += [
            f"  Suggested:   lipschitz {slope}, noise_bound {noise if self._noise_is_known else 'unknown'}",
            textwrap.fill(" ".join(self._caveats()), 100, break_on_hyphens=False),
            textwrap.fill(scope, 100, break_on_hyphens=False),
            f"  in Python:   lipschitz=Learn(at_least={slope}), noise_bound={python}",
            f"  {other}",
        ]
        return "\n".join(lines)

    @property
    def _shows_least(self) -> bool:
        """The least L goes with the least δ. Where more noise explains it away, it is no lower bound."""
        return bool(np.all(_as_array(self.lipschitz) <= _as_array(self.suggested_lipschitz)))

    def _caveats(self) -> Iterator[str]:
        slope, noise = words.literal(self.lipschitz, up=True), words.literal(self.noise_bound, up=True)
        if self._shows_least:
            yield "The first line has lower bounds, in which any noise beyond that noise_bound counts as slope."
        yield "The suggestion is from a smooth fit, with a margin that is a rule of thumb, and is not a proof."
        if self._overruled:
            yield (
                "The scan scatters more than the given noise_bound allows at the fitted slope. If you are sure of "
                f"noise_bound={noise}, the scatter is real: ignore the suggestion, as it takes lipschitz={slope}."
            )
        elif not self._shows_least:
            yield "It takes the jumps between close settings for noise, so use its two values together."
        if not self._noise_is_known:
            yield (
                "The noise is unknown: no repeated setting read differently, and the scan is too short or too smooth "
                "to show any. Repeat a setting ten times or more, or state the noise bound."
            )


def _as_array(slopes: Setting) -> Array:
    return np.array(list(slopes.values()) if isinstance(slopes, dict) else [slopes])


@overload
def estimate(
    path: FilePath,
    *,
    x: Picked = None,
    y: Name | None = None,
    noise_bound: float | None = None,
    decimal: str | None = None,
    scan: int | None = None,
) -> Estimate: ...


@overload
def estimate(
    path: FilePath,
    *,
    x: Picked = None,
    y: Name | None = None,
    noise_bound: float | None = None,
    decimal: str | None = None,
    scan: int | None = None,
    time: Name | Sequence[Name],
    time_format: str | None = None,
    time_zone: str | None = None,
) -> DriftEstimate: ...


def estimate(
    path: FilePath,
    *,
    x: Picked = None,
    y: Name | None = None,
    noise_bound: float | None = None,
    decimal: str | None = None,
    scan: int | None = None,
    time: Picked = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> Estimate | DriftEstimate:
    """The least L and δ that a table of readings allows, and suggestions from a smooth fit.

    `path` is the table. Give `noise_bound` if you know it. For several knobs, `x` lists their columns, and each knob's
    slope comes from the rows that differ in that knob alone. `y`, `decimal`, `scan`, `time_format` and `time_zone` are
    as for `import_csv`.

    With `time`, the table is a log at one setting, and gives a drift. Only differences of time matter then, so elapsed
    times need no start, times of day need no date, and a zone is needed only if the clocks changed.
    """
    file, knobs = database.checked_path(path), picked_names("x", "x" if x is None else x)
    if not knobs:
        raise checks.refuse("x", x, "one or more columns")
    given = None if noise_bound is None else checks.non_negative("noise_bound", noise_bound)
    wanted, stamps = setting_columns(knobs, y), time_columns(time, time_format, time_zone)
    if stamps and x is None:
        wanted[0] = Column(knobs, required=False)
    flag = "discarded_" if any("discarded" in map(str.casefold, column.names) for column in wanted) else "discarded"
    source = columns.TextFile.read(file, decimal, scan)
    table = source.table([*wanted, *stamps, Column((flag,), required=False, numeric=False)])
    table = table.only([not is_yes(cell) for cell in table.cells[-1]])  # an export keeps its typos and glitches
    if not table.rows:
        raise InputError(f"Every row of {file} is discarded.")
    if len(knobs) > 1:
        require_few(file, len(table.rows))
    data = np.array(table.numbers(), float).T
    found: Estimate | DriftEstimate
    if stamps:
        places = list(range(len(wanted), len(wanted) + len(stamps)))
        found = from_log(Times(table, places, time_format, time_zone, seconds(None), relative=True), data, given)
    else:
        found = _from_scan(file, knobs, data[:, np.argsort(knobs)], data[:, -1], given)
    for note in table.notes:
        warnings.warn(note, DeltaSafeWarning, stacklevel=2)
    return found


_STEEPEST = 1e200  # where the search for a slope ends


def _from_scan(file: Path, knobs: tuple[str, ...], at: Array, values: Array, given: float | None) -> Estimate:
    """`at` has a row for each reading, and a column for each knob in alphabetical order. `given` is the user's δ."""
    places = _groups(at)
    spread = float(_ranges(places, values).max()) / 2
    noise, slack = spread if given is None else given, ROUNDING * np.abs(values)
    if spread - noise > slack.max():
        raise checks.refuse("noise_bound", given, f"at least {spread:.6g}, half the spread at one setting of {file}")
    noise = max(noise, spread)
    scan = Pairs.of_scan(at, values, Assumptions((1.0,) * len(knobs), noise), slack + ROUNDING * spread)
    least, curves = [], []
    for k, name in enumerate(sorted(knobs)):
        line = _groups(np.delete(at, k, axis=1))
        moving = (_ranges(line, at[:, k]) > 0)[line]
        if not moving.any():
            advice = "Scan one knob at a time" if len(knobs) > 1 else "For a log, give " + Argument("time")
            raise InputError(
                f"No two rows differ in {file}'s {name!r} alone, so its slope cannot be told. " + advice + "."
            )
        least.append(_least_slope(scan, k, line, moving))
        curves.append(Curves.of(line[moving], at[moving, k], values[moving]))
    smooth = fit(curves, values, spread)
    # Rows that differ in several knobs can ask for more than each knob shows alone.
    fitted = Assumptions(tuple(smooth.slopes), smooth.noise)
    slopes = MARGIN * (scan.least(fitted.steeper, 1.0, _STEEPEST) or math.inf) * smooth.slopes
    if not smooth.noise_is_known:  # nothing shows that any of the steepest rise is noise
        slopes = np.maximum(slopes, least)
    overruled = given is not None and scan.under(Assumptions(tuple(slopes), noise)).worst() is not None
    naming = Naming(knobs if len(knobs) > 1 else None)
    labels = [f"column {name}" if name.isdecimal() else name for name in sorted(knobs)]
    spans = [f"{label} from {at[:, k].min():.6g} to {at[:, k].max():.6g}" for k, label in enumerate(labels)]
    return Estimate(
        naming.setting(least),
        noise,
        naming.setting(slopes),
        noise if given and not overruled else smooth.noise,
        len(at),
        len(at) - int(places.max()) - 1,
        scanned=f"the scanned range ({', '.join(spans)})",
        noise_is_known=smooth.noise_is_known or given is not None,
        overruled=overruled,
    )


def _groups(keys: Array) -> NDArray[np.intp]:
    """For each row, a number that it shares with the rows equal to it. Adding 0 makes -0 equal to 0."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys + 0.0], np.intp)


def _ranges(groups: NDArray[np.intp], values: Array) -> Array:
    """For each group, its largest value less its smallest."""
    top, bottom = np.full(groups.max() + 1, -np.inf), np.full(groups.max() + 1, np.inf)
    np.maximum.at(top, groups, values)
    np.minimum.at(bottom, groups, values)
    return top - bottom


def _least_slope(scan: Pairs, k: int, line: NDArray[np.intp], moving: NDArray[np.bool_]) -> float:
    """The least slope along knob `k` that explains each `line`: a group of rows that differ in that knob alone."""
    order = np.flatnonzero(moving)[np.argsort(line[moving], kind="stable")]
    slope, unit = 0.0, Assumptions((1.0,), scan.samples.signal.assumptions.noise_bound)
    for rows in np.split(order, np.flatnonzero(np.diff(line[order])) + 1):
        pairs = Pairs.of_scan(scan.samples.x[rows, k, None], scan.samples.values[rows], unit, scan.slack[rows])
        if (least := pairs.least(unit.steeper, slope, _STEEPEST)) is None:
            return math.inf
        slope = least
    return slope
