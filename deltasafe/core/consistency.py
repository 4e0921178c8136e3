"""Check the data against L, δ and the safe points, and explain a contradiction."""

from __future__ import annotations

import numpy as np

from deltasafe.core import checks
from deltasafe.core.envelope import distances
from deltasafe.core.errors import AssumptionError
from deltasafe.core.evidence import Evidence
from deltasafe.core.exact import ROUNDING
from deltasafe.core.history import Reading
from deltasafe.core.pairs import Pairs
from deltasafe.core.problem import OBJECTIVE, Array, Guard, Point, Setting, Signal
from deltasafe.text import words

_SUGGESTED = 1.5  # the least value that fits is a lower bound, so the message proposes this much more


def contradicted(evidence: Evidence, since: int = 0) -> bool:
    """Whether a reading with this index or a later one contradicts the assumptions."""
    return any(_conflict(evidence, column, since) for column in range(len(evidence.problem.signals)))


def fallback(evidence: Evidence) -> Setting | None:
    """The first safe point that no reading refutes. One that rests on the readings falls with them."""
    problem = evidence.problem
    refuted = np.zeros(len(problem.safe_points), bool)
    for guard in problem.guards:
        refuted |= (_shortfall(evidence, guard)[0] > 0).any(axis=0)
        refuted |= [not evidence.is_vouched(guard, point) for point in problem.safe_points]
    return None if refuted.all() else problem.naming.setting(problem.safe_points[int(refuted.argmin())])


def _pairs(evidence: Evidence, column: int) -> Pairs:
    """The slack covers a signal of slope exactly L that was itself computed in floating point."""
    problem = evidence.problem
    signal = problem.signals[column]
    x, values, _ = evidence.series(column)
    size, extent = np.abs(values) + signal.noise_bound, 0.0
    for k, (slope, knob) in enumerate(zip(signal.slopes, problem.knobs, strict=True)):
        size += slope * (np.abs(x[:, k]) + max(abs(point[k]) for point in problem.safe_points))
        extent += slope * max(-knob.low, knob.high)
    # Its formula may hold terms as large as the bounds, but bounds that stand for "anywhere" must not blind the check.
    slack = ROUNDING / 8 * (size + np.minimum(extent, 1000 * size))
    return Pairs(x, values, np.array(signal.slopes), signal.noise_bound, slack)


def _shortfall(evidence: Evidence, guard: Guard, pairs: Pairs | None = None) -> tuple[Array, Array, Array]:
    """Readings by safe points: by how much g + distance falls short of h; then h − g, and the distance."""
    pairs = pairs or _pairs(evidence, guard.column)
    rise = (guard.sign * (guard.level - pairs.values))[:, None]
    run = distances(pairs.x, np.array(evidence.problem.safe_points), pairs.slopes)
    return rise - run - 2 * pairs.slack[:, None], rise, run


def _conflict(evidence: Evidence, column: int, since: int) -> tuple[tuple[Reading, ...], Point | None] | None:
    """Two readings that disagree, or else one reading and the safe point that it refutes."""
    pairs, indices = _pairs(evidence, column), evidence.series(column)[2]
    start = int(np.searchsorted(indices, since))
    if pair := pairs.worst(start):
        return tuple(evidence.readings[indices[row]] for row in pair), None
    for guard in evidence.problem.guards:
        if guard.column == column and ((short := _shortfall(evidence, guard, pairs)[0][start:]) > 0).any():
            row, point = divmod(int(short.argmax()), short.shape[1])
            return (evidence.readings[indices[start + row]],), evidence.problem.safe_points[point]
    return None


def _needed(evidence: Evidence, column: int) -> tuple[float | None, float | None]:
    """The least factor on L, and the least δ, each of which explains all of this signal's data alone."""
    pairs = _pairs(evidence, column)
    factor, noise_helps = pairs.least_factor(), True
    for guard in evidence.problem.guards:
        if guard.column == column:
            short, rise, run = _shortfall(evidence, guard, pairs)
            if (short > 0).any():
                noise_helps = False  # δ has no part in refuting a safe point
                with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                    factor = max(factor, float((rise / run)[short > 0].max()))
    usable = factor * float(pairs.slopes.max()) < checks.OVERLOAD
    return factor if usable else None, pairs.least_noise() if noise_helps else None


def violation(evidence: Evidence, lead: str) -> AssumptionError:
    """The error for data that are `contradicted`. `lead` says what became of the call."""
    problem = evidence.problem
    conflicts = {c: found for c in range(len(problem.signals)) if (found := _conflict(evidence, c, 0))}
    column, (readings, refuted) = next(iter(conflicts.items()))
    signal, (factor, noise) = problem.signals[column], _needed(evidence, column)
    slopes = None if factor is None else problem.naming.setting(factor * slope for slope in signal.slopes)
    retreat = fallback(evidence)

    quoted = [f"reading {r.index} ({dict(r.values)[signal.name]:.10g} at {words.setting(r.x)})" for r in readings]
    stated = f"lipschitz={words.literal(problem.naming.setting(signal.slopes))}"
    if refuted is None:
        cause = f"{quoted[0]} and {quoted[1]} differ by more than {stated} and noise_bound={signal.noise_bound:g} allow"
    else:
        point = words.setting(problem.naming.setting(refuted))
        cause = f"{quoted[0]} is past the limit, so with {stated} the safe point {point} is not safe"
    least = [f"lipschitz={words.literal(slopes, up=True)}"] if slopes is not None else []
    least += [f"noise_bound={words.literal(noise, up=True)}"] if noise is not None else []
    lines = [
        f"The data contradict the assumptions on {signal.name!r}: {cause}. {lead}",
        f"The least that would explain all its readings is {' or '.join(least)}; the truth may be larger."
        if least
        else "No lipschitz or noise_bound alone explains all its readings.",
        "No safe point is left to fall back to: bring the rig to a state that you know to be safe."
        if retreat is None
        else f"Return the rig to {words.setting(retreat)}.",
        f"To go on: {_remedy(evidence, signal, factor, noise)}. If you know that a reading was a glitch: "
        + " or ".join(f"revised(discard=[{reading.index}])" for reading in readings)
        + ".",
    ]
    if others := [repr(problem.signals[c].name) for c in conflicts if c != column]:
        lines.append(f"The assumptions on {', '.join(others)} are contradicted too; revise them in the same call.")
    return AssumptionError("\n".join(lines), signal.name, readings, slopes, noise, retreat)


def _remedy(evidence: Evidence, signal: Signal, factor: float | None, noise: float | None) -> str:
    """A call that goes on. It raises whichever of L and δ needs the smaller factor."""
    problem = evidence.problem
    if factor is None and noise is None:
        return "revised(safe_points=[...]) with settings that are safe"
    given: dict[str, Setting | None] = {
        "lipschitz": problem.naming.setting(signal.slopes),
        "noise_bound": signal.noise_bound,
        "at_least": signal.at_least,
        "at_most": signal.at_most,
    }
    if factor is None or (noise is not None and noise < factor * signal.noise_bound):
        name, value = "noise_bound", words.literal(_SUGGESTED * (noise or 0.0), up=True)
    else:
        larger = problem.naming.setting(_SUGGESTED * factor * slope for slope in signal.slopes)
        name, value = "lipschitz", words.literal(larger, up=True)
    if signal.name == OBJECTIVE:
        return f"revised({name}={value})"
    listed = ", ".join(f"{key}={value if key == name else old}" for key, old in given.items() if old is not None)
    rest = ", ...the other limits..." if len(problem.limits) > 1 else ""
    return f"revised(limits={{{signal.name!r}: Limit({listed}){rest}}})"
