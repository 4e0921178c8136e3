"""Whether the statements and readings of a search still hold after a revision: one row for each argument.

A statement was made for the ground that the search could reach then, and a reading was taken with the rig as it was
then. Only the user knows whether they hold further, so a revision is never refused for this. It warns.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence

from attrs import frozen

from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.problem.definition import Constraint, Problem, Signal
from deltasafe.core.proof.evidence import Evidence
from deltasafe.text import cautions


@frozen(eq=False)
class Revision:
    old: Problem
    new: Problem
    statements: Sequence[Problem]
    """Every statement of the problem before this one."""
    evidence: Evidence
    """The readings that count from now on."""
    restated: Collection[str]
    """The signals whose slopes were given with the revision, and so are stated for the new problem."""
    verb: str
    """The call that revises this kind of search."""

    @property
    def signals(self) -> list[tuple[Signal, Signal]]:
        """Each signal that is kept, before and after."""
        before = {signal.name: signal for signal in self.old.signals}
        return [(before[signal.name], signal) for signal in self.new.signals if signal.name in before]

    def readings_of(self, names: Collection[str]) -> list[int]:
        """The indices of the readings that count for any of these signals."""
        columns = [column for column, signal in enumerate(self.new.signals) if signal.name in names]
        return sorted({index for column in columns for index in self.evidence.series(column)[2].tolist()})


def _wider_bounds(revision: Revision) -> Iterator[str]:
    """This includes a knob that was held by equal bounds, whose slope never mattered and is often given as 0."""

    def widened(old: Problem) -> list[str]:
        pairs = zip(old.knobs, revision.new.knobs, strict=True)
        return [new.name for knob, new in pairs if new.low < knob.low or new.high > knob.high]

    if widened(revision.old) and (names := _stretched(revision, lambda old, *_: not widened(old))):
        yield cautions.stretched_slopes(revision.new, names, cautions.old_bounds(widened(revision.old)), revision.verb)


def _looser_constraints(revision: Revision) -> Iterator[str]:
    def is_kept(rule: Constraint, sign: int, level: float) -> bool:
        alike = (side for new in revision.new.constraints if new.weights == rule.weights for side in new.sides)
        return any(new_sign == sign and sign * (new_level - level) >= 0 for new_sign, new_level in alike)

    def covers(old: Problem, *_: Signal) -> bool:
        return all(is_kept(rule, *side) for rule in old.constraints for side in rule.sides)

    if names := _stretched(revision, covers):
        yield cautions.stretched_slopes(revision.new, names, cautions.OLD_CONSTRAINTS, revision.verb)


def _looser_limits(revision: Revision) -> Iterator[str]:
    """`Slopes` hold only within a signal's own limits. A plain L holds beyond them too."""

    def covers(_: Problem, old: Signal, new: Signal) -> bool:
        (old_low, old_high), (low, high) = old.where_slopes_hold(1), new.where_slopes_hold(1)
        return old_low <= low and high <= old_high

    if names := _stretched(revision, covers):
        yield cautions.stretched_slopes(revision.new, names, cautions.OLD_LIMITS, revision.verb)


def _stretched(revision: Revision, covers: Callable[[Problem, Signal, Signal], bool]) -> list[str]:
    """The signals whose slopes are carried over to ground that no earlier statement of them `covers`.

    `covers` takes an earlier problem, the signal in it, and the signal now. Learnt slopes are estimates anywhere.
    """
    names = []
    for _, new in revision.signals:
        now = new.assumptions
        if new.name in revision.restated or now.learns_slopes or not now.has_slopes:
            continue
        statements = [
            (problem, old)
            for problem in revision.statements
            for old in problem.signals
            if old.name == new.name and old.assumptions.rates(1) == now.rates(1) and not old.assumptions.learns_slopes
        ]
        if statements and not any(covers(problem, old, new) for problem, old in statements):
            names.append(new.name)
    return names


def _dropped_limits(revision: Revision) -> Iterator[str]:
    """`limits` replaces them all, which someone who passes only the one to change does not expect."""
    dropped = {limit.name for limit in revision.old.limits} - {limit.name for limit in revision.new.limits}
    if dropped and revision.new.limits:
        yield cautions.dropped_limits(sorted(dropped))


def _smaller_tolerance(revision: Revision) -> Iterator[str]:
    pairs = zip(revision.old.knobs, revision.new.knobs, strict=True)
    knobs = [new.name for old, new in pairs if new.tolerance < old.tolerance]
    if knobs and (readings := revision.evidence.indices.tolist()):
        yield cautions.sharpened_readings("tolerance", knobs, readings, revision.verb)


def _smaller_noise(revision: Revision) -> Iterator[str]:
    def is_smaller(old: Assumptions, new: Assumptions) -> bool:
        if old.learns_noise or new.learns_noise or not old.has_noise_bound:
            return False
        return new.sigma < old.sigma if new.sigma and old.sigma else new.noise_bound < old.noise_bound

    yield from _sharpened(revision, "noise_bound", is_smaller)


def _smaller_drift(revision: Revision) -> Iterator[str]:
    def is_smaller(old: Assumptions, new: Assumptions) -> bool:
        return any(after < before for before, after in zip(old.drift_bounds, new.drift_bounds, strict=True))

    yield from _sharpened(revision, "drift", is_smaller)


def _sharpened(
    revision: Revision, argument: str, is_smaller: Callable[[Assumptions, Assumptions], bool]
) -> Iterator[str]:
    names = [new.name for old, new in revision.signals if is_smaller(old.assumptions, new.assumptions)]
    if readings := revision.readings_of(names):
        yield cautions.sharpened_readings(argument, names, readings, revision.verb)


def _other_units(revision: Revision) -> Iterator[str]:
    before = dict(revision.old.units)
    names = [name for name, unit in revision.new.units if before.get(name, unit) != unit]
    if names and len(revision.evidence.indices):
        yield cautions.other_units(names)


Rule = Callable[[Revision], Iterator[str]]
RULES: dict[str, tuple[Rule, ...]] = {
    # These can open new ground, for which no slopes were stated.
    "bounds": (_wider_bounds,),
    "constraints": (_looser_constraints,),
    "threshold": (_looser_limits,),
    "direction": (_looser_limits,),  # it turns the threshold from a floor into a ceiling
    "limits": (_dropped_limits, _looser_limits, _smaller_noise, _smaller_drift),
    # These can make old readings count for more, though it may be that only the rig has become better.
    "tolerance": (_smaller_tolerance,),
    "noise_bound": (_smaller_noise,),
    "drift": (_smaller_drift,),
    "units": (_other_units,),
    # These are new statements. `revisions.require_declared` sees to it that safe points are given again when needed.
    "lipschitz": (),
    "safe_points": (),
    # Each reading keeps the span of time in which it was taken.
    "valid_for": (),
    # These only choose among certified settings and moves, or say when to stop.
    "sweeps": (),
    "max_step": (),
    "resolution": (),
    "scale": (),
    "accuracy": (),
    "strategy": (),
    "budget": (),
    "goal": (),
    "model": (),
    "model_calls": (),
}


def doubts(revision: Revision) -> list[str]:
    """A warning for each statement or set of readings that may no longer hold."""
    rules = dict.fromkeys(rule for row in RULES.values() for rule in row)
    return [warning for rule in rules for warning in rule(revision)]
