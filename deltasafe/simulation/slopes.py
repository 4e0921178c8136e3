"""The `Slopes` of a user's model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Problem
from deltasafe.core.problem.forms import Slopes
from deltasafe.core.problem.geometry import Array
from deltasafe.search import arguments, settings
from deltasafe.simulation.region import NUDGE, JumpError, Region
from deltasafe.text import words
from deltasafe.text.progress import Progress

# Calls of the model for each knob, in a round: to roam the region, and for each climb to an end of its range.
_ROAMING, _CLIMBING = 1000, 400
_MOST_ROUNDS = 5


def slopes_from_model(
    model: Callable[[Any], Any],
    *,
    bounds: Sequence[float] | Mapping[str, Sequence[float]],
    safe_points: Iterable[Any],
    at_least: float | None = None,
    at_most: float | None = None,
    margin: float = 1.5,
) -> Slopes:
    """The slopes of a model of one signal, over the safe region that holds the safe points. Give them as `lipschitz`.

    It samples, so the result is evidence and not a proof: it can miss a narrow feature, and it knows only the model.
    It roams the region, follows the limits into the corners, and climbs towards each knob's extreme slopes, and always
    gives the same answer. A safe island that cannot be reached from the safe points does not count: add a point on it
    if you have earlier readings from there.

    It costs 4,000 to 30,000 calls of the model for each knob. The tutorial's three knobs take about 22,000, which is
    six hours if a call takes a second. A terminal shows the count once the work has taken more than a moment.

    Args:
        model: The signal without noise, as a function of a setting. It is called only within the bounds. Past a
            limit it may blow up, return NaN or raise.
        bounds: A (low, high) pair, or a dict of them by knob name, as for the search.
        safe_points: As for the search. A value may be a (low, high) range.
        at_least: The signal's floor, if it has one.
        at_most: Its ceiling. With neither, the slopes are those within the bounds.
        margin: Each range is widened by this factor at least, for what the samples and the model miss. A sign is kept
            only if every sample has it.

    Raises:
        InputError: Also if the model is noisy, is past a limit at a safe point, or jumps or fails within its limits.
    """
    if not callable(model):
        raise checks.refuse("model", model, "a function of the setting")
    if (margin := checks.number("margin", margin)) < 1:
        raise checks.refuse("margin", margin, "a factor of 1 or more, such as 1.5")
    floor = -math.inf if at_least is None else checks.number("at_least", at_least)
    ceiling = math.inf if at_most is None else checks.number("at_most", at_most)
    if floor >= ceiling:
        raise checks.refuse("at_most", at_most, f"above at_least, which is {at_least}")
    problem = _problem(bounds, safe_points)
    progress = Progress("slopes_from_model, calls of the model", None)

    def counted(setting: Any) -> Any:
        progress.advance()
        return model(setting)

    def within_limits(x: Array) -> float:
        try:
            value = checks.number("The model's value", counted(problem.naming.setting(x)))
        except Exception:  # past a limit, a model may do anything
            return math.nan
        return value if floor <= value <= ceiling else math.nan

    low, high = np.array([(knob.low, knob.high) for knob in problem.knobs]).T
    region = Region(within_limits, low, high, [level for level in (floor, ceiling) if math.isfinite(level)])
    rng = np.random.default_rng(0)
    with progress, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for start in _starts(problem, rng):
            _require_safe(counted, problem, start, floor, ceiling)
            region.sample(start, region.value(start))
        try:
            _search(region, rng)
        except JumpError as jump:
            _require_room(problem, region)
            raise InputError(
                f"The model jumps or fails near {words.point(problem, jump.args[0], short=True)}, where it is not past "
                "a limit. Slopes hold only for a continuous signal: mend the model, or narrow the bounds."
            ) from None
    _require_room(problem, region)
    least, greatest = region.ranges(margin) / region.widths
    ranges = [(0.0 - words.rounded_up(-a), words.rounded_up(b)) for a, b in zip(least, greatest, strict=True)]
    return Slopes(settings.by_knob(problem.naming, ranges))


def _problem(bounds: object, safe_points: object) -> Problem:
    """The knobs and the safe points, checked as a search checks them. Its other arguments are placeholders."""
    given = {"bounds": bounds, "safe_points": safe_points, "lipschitz": "learn", "noise_bound": 0}
    return arguments.to_statement(given | {"threshold": 0, "budget": 1}, several=isinstance(bounds, Mapping)).problem


def _starts(problem: Problem, rng: np.random.Generator) -> Iterable[Array]:
    for low, high in problem.safe_boxes:
        yield np.array(low)
        if low != high:
            yield np.array(high)
            yield from rng.uniform(low, high, (8, len(low)))
            yield from np.where(rng.random((8, len(low))) < 0.5, low, high)


def _require_safe(model: Callable[[Any], Any], problem: Problem, x: Array, floor: float, ceiling: float) -> None:
    """Here the model's own errors are left to reach the user."""
    where = f"at the safe point {words.point(problem, tuple(x))}"
    first, second = (checks.number(f"The model's value {where}", model(problem.naming.setting(x))) for _ in range(2))
    if not math.isclose(first, second, rel_tol=1e-13):
        raise InputError(f"The model gave {first} and then {second} {where}. Leave the noise out of it.")
    if not floor <= first <= ceiling:
        raise InputError(f"The model is past its limit {where}, where it gives {words.number(first)}.")


def _require_room(problem: Problem, region: Region) -> None:
    """Finite differences mean nothing in a region that is hardly wider than their step."""
    extents = np.ptp(region.settings, axis=0) / region.widths
    if narrow := [problem.knobs[k].name for k in region.knobs if extents[k] < 100 * NUDGE]:
        raise InputError(
            f"The model is continuous and within its limits on less than {100 * NUDGE:.1%} of the range of "
            f"{narrow[0]!r} around the safe points, which is too little to sample. Narrow that knob's bounds."
        )


def _search(region: Region, rng: np.random.Generator) -> None:
    """Go on until a round finds no new slopes, and no new part of the region."""
    for done in range(_MOST_ROUNDS):
        known_least, known_greatest = region.ranges(1.05)
        known_cells = len(region.cells)
        _roam(region, rng)
        for k in region.knobs:
            for sign in (-1, 1):
                # The steepest setting so far may be on a lesser summit, so also start elsewhere.
                for _ in range(min(len(region.knobs) - 1, 2)):
                    _climb(region, k, sign, rng.integers(len(region.settings), size=20).tolist(), _CLIMBING, rng)
                calls = _CLIMBING + 30 * len(region.knobs)  # each gradient takes a call for each knob
                _climb(region, k, sign, list(range(len(region.settings))), calls, rng)
        least, greatest = region.ranges(1)
        # With more than two knobs there are too many cells to visit them all.
        is_spreading = len(region.knobs) <= 2 and len(region.cells) > 1.02 * known_cells
        if done and not is_spreading and (known_least <= least).all() and (greatest <= known_greatest).all():
            break
    steepest = np.nan_to_num(np.abs(region.gradients)).max(axis=1)
    if steepest.max() * NUDGE > region.spread / 5:
        raise JumpError(region.settings[steepest.argmax()])


def _roam(region: Region, rng: np.random.Generator) -> None:
    """Head for random settings, many of them beyond the bounds, from the nearest sample or from a lonely one."""
    count, until = len(region.low), region.calls + _ROAMING * len(region.knobs)
    bounces = max(40 // len(region.knobs), 6)  # rounding a tight bend takes many, and with few knobs they are cheap
    while region.calls < until:
        shares = rng.random(count)
        # A knob that aims beyond a bound gets there early, and the others go on along it.
        shares = np.where(rng.random(count) < rng.choice([0, 0.4, 1]), 3 * shares.round() - 1, shares)
        goal = region.low + shares * region.widths
        if rng.random() < 0.3:
            start = region.settings[np.linalg.norm((goal - region.settings) / region.widths, axis=1).argmin()]
        else:
            # Starting where there are few samples follows a thin and winding region to its end.
            cells = list(region.cells.values())
            cell = min((cells[i] for i in rng.integers(len(cells), size=40)), key=len)
            start = cell[rng.integers(len(cell))]
            cell.append(start)  # so that a cell which the region only grazes is not tried for ever
            # Turning only a few knobs gets further where the limit is near.
            goal = np.where(rng.permutation(count) < rng.choice([1, 2, count]), goal, start)
        way = (goal - start) / region.widths
        region.travel(start, way, np.abs(way).max(), bounces, angle=10 ** rng.uniform(-1.3, -0.3))


def _climb(region: Region, k: int, sign: int, rows: list[int], calls: int, rng: np.random.Generator) -> None:
    """From the sample in `rows` with the greatest sign · slope along knob k, go the way in which that grows."""
    until, length = region.calls + calls, 0.3

    def best(among: Sequence[int]) -> int:
        return among[int(np.nan_to_num([sign * region.gradients[i][k] for i in among], nan=-np.inf).argmax())]

    row = best(rows)
    while region.calls < until:
        first_new = len(region.settings)
        x, direction = region.settings[row], rng.normal(size=len(region.low))
        # How the other slopes change along knob k is also how its slope changes along the other knobs.
        if rng.random() < 0.8 and (found := region.neighbour(x, k, 5 * NUDGE)):
            change = np.nan_to_num(region.sample(*found) - region.gradients[row]) * np.sign(found[0][k] - x[k])
            direction = sign * change + direction * np.abs(change).mean() / 10
        known = len(region.settings)
        region.travel(x, direction, length, bounces=3, angle=10 ** rng.uniform(-1.5, -0.5))
        row = best([row, *range(first_new, len(region.settings))])
        # Go further after a gain, and less far after none. From a summit, leap again.
        length *= 1.5 if row >= known else 0.4
        length = length if 5 * NUDGE < length < 1 else rng.uniform(0.1, 1)
