"""What the user is told when the readings contradict the assumptions: the harm, the way out, the cause, the cure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from attrs import evolve

from deltasafe.core.errors import AssumptionError
from deltasafe.core.machine import outlook, steps
from deltasafe.core.machine.state import State
from deltasafe.core.message import Argument, Wording, joined, source
from deltasafe.core.problem import forms
from deltasafe.core.problem.assumptions import HOUR, Assumptions, Drift
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import consistency
from deltasafe.core.proof.consistency import Conflict
from deltasafe.core.proof.evidence import Evidence
from deltasafe.strategies.paper import Paper
from deltasafe.text import moves, remedies, typos, words
from deltasafe.text.remedies import MARGIN, Refused, Remedy

HALTED = "Every reading is kept, and the search has stopped."
_SLIPS = (0.1, 10, 0.01, 100, 0.001, 1000, -1)  # a misplaced point, another unit, a lost sign
_ENDINGS = {
    "budget": "since the budget is used up. Add a larger " + Argument("budget") + " to measure on.",
    "stuck": "since no step is certified under those values. Add a safe point with more margin to measure on.",
}


def error(state: State, lead: str, verb: str = "revised", earlier: Refused = ({}, ())) -> AssumptionError:
    """The error for a state whose readings contradict its assumptions. The arguments are those of `Alarm`."""
    alarm, problem = Alarm(state, lead, verb, earlier), state.problem
    conflict, fallback = alarm.conflicts[0], outlook.fallback(state)
    raised = AssumptionError(
        joined("\n", alarm.paragraphs),
        problem.signals[conflict.column].name,
        conflict.readings,
        *alarm.needed,
        None if fallback is None else problem.naming.setting(fallback),
    )
    raised.remedies = tuple(alarm.remedies)
    return raised


class Alarm:
    """The paragraphs of an alarm, and the calls that they offer.

    `lead` says what became of the call that raised it, and `verb` is the call that revises this kind of search.
    `earlier` is the revision that was refused, if it was one.
    """

    def __init__(self, state: State, lead: str, verb: str, earlier: Refused = ({}, ())) -> None:
        self._state, self._verb, self._earlier = state, verb, earlier
        self.conflicts = list(steps.conflicts(state))
        self.needed = _needed(state, self.conflicts[0])
        self.remedies: list[Remedy] = []
        causes = [_cause(state, conflict) for conflict in self.conflicts]
        causes[-1] += " " + lead
        slips = list(self._typos())
        self.paragraphs = [
            *_crossings(state, self.conflicts),
            moves.return_to(state),
            *causes,
            *slips,
            *self._revisions(),
        ]
        if not slips:
            newest = self.conflicts[0].readings[-1].index
            self.paragraphs.append(
                f"If reading {newest} was mistyped: " + self._correct(newest, self.conflicts[0]) + "."
            )
        if glitches := _glitches(state, self.conflicts):
            discards = joined(" or ", [self._revise({}, [index]) for index in glitches])
            self.paragraphs.append("If you know that a reading was a glitch: " + discards + ".")

    def _revise(self, signals: remedies.Signals, discard: Sequence[int] = ()) -> str:
        self.remedies.append(remedies.revision(self._state, self._verb, signals, discard, earlier=self._earlier))
        return self.remedies[-1].text

    def _correct(self, index: int, conflict: Conflict) -> str:
        self.remedies.append(remedies.correction(index, self._state.problem.signals[conflict.column].name))
        return self.remedies[-1].text

    def _typos(self) -> Iterator[str]:
        for conflict in self.conflicts:
            if typo := _typo(self._state, conflict):
                reading, fit = typo
                advice = "If so, mend it with " + self._correct(reading.index, conflict)
                yield f"Reading {reading.index} looks like a typo: {fit:.7g} would fit. " + advice + "."

    def _revisions(self) -> Iterator[str]:
        """The least values that fit, and the revisions that go on with larger ones, a drift, or a learnt slope."""
        state, signals = self._state, self._state.problem.signals
        needed = zip(("lipschitz", "noise_bound"), self.needed, strict=True)
        if least := [f"{name}={_rounded_up(value)}" for name, value in needed if value is not None]:
            name = signals[self.conflicts[0].column].name
            yield (
                f"The least that would explain all readings of {name!r} is {' or '.join(least)}; "
                "the truth may be larger."
            )
        cures = {c.column: remedies.raised(state.evidence, signals[c.column], c) for c in self.conflicts}
        if hopeless := [repr(signal.name) for signal in cures.values() if remedies.leaves_nothing_safe(signal)]:
            yield (
                f"Noise that large would leave no setting within both limits of {' or '.join(hopeless)}, "
                "so a reading is wrong or the rig has changed. Check the rig before you go on."
            )
            return
        if any(signal.learns for signal in cures.values()) and (drift := list(self._drift(cures))):
            yield from drift
            yield "Go on that way even if you are unsure: a steeper slope alone would still trust the old readings."
            return
        cure = self._revise(cures)
        safe_points = (self.remedies[-1].changes or {}).get("safe_points")
        yield from self._drift(cures)
        yield "To go on: " + cure + (", with settings that are safe." if safe_points == [] else ".")
        learnt = [column for column, cure in cures.items() if cure.assumptions.learns_slopes]
        if any(cures[column].assumptions.slopes != signals[column].assumptions.slopes for column in learnt):
            yield "Those slopes only explain the readings so far. If the rig may be steeper, give larger ones."
        if safe_points is None and (reason := remedies.ending(state, cures)):
            yield "That lifts the alarm, but ends the search at once, " + _ENDINGS.get(reason, "with a result.")
        learning = {
            column: evolve(signal, assumptions=evolve(signal.assumptions, learns_slopes=True, ranges=None))
            for column, signal in cures.items()
            if signal.assumptions.slopes != signals[column].assumptions.slopes and not signal.assumptions.learns_slopes
        }
        fits = all(remedies.can_be_learnt(state.evidence, column, cures[column].assumptions) for column in learning)
        if learning and fits and not isinstance(state.strategy, Paper):
            revision = self._revise(cures | learning)
            yield "If you do not know the steepest slope, let it be learnt, as an estimate: " + revision + "."

    def _drift(self, cures: remedies.Signals) -> Iterator[str]:
        state = self._state
        pairs = [_paired(state.evidence, conflict) for conflict in self.conflicts]
        drifts = [(pair, drift.per_hour) for pair in pairs if (drift := _least_drift(state, pair))]
        if not drifts:
            return
        pair, rate = drifts[0]
        first, second = pair.readings
        apart, least = words.duration(abs(second.taken[1] - first.taken[1])), words.literal(rate, up=True)
        text = f"Readings {first.index} and {second.index} were taken {apart} apart, so drift is a likely cause. "
        text += "The least that explains the data is "
        text += Wording(python=f"Drift(per_hour={least})", command=f"a drift of {least} per hour") + "."
        if not isinstance(state.strategy, Paper):
            drifting = dict(cures)
            for pair, rate in drifts:
                drift = Drift(per_hour=words.rounded_up(MARGIN * rate))
                signal = state.problem.signals[pair.column]
                drifting[pair.column] = evolve(signal, assumptions=evolve(signal.assumptions, drift=drift))
            text += " If the rig drifts: " + self._revise(drifting) + "."
            guarded = {guard.column: drifting.get(guard.column, guard.signal) for guard in state.problem.guards}
            if steady := [signal.name for signal in guarded.values() if signal.assumptions.drift is None]:
                text += f" That does not protect {words.names(steady)}: give each signal that may drift its own."
        yield text


def _is_measured(state: State, reading: Reading) -> bool:
    return not state.evidence.is_earlier_data(reading)


def _rounded_up(value: Any) -> str:
    return source(value) if isinstance(value, forms.Form) else words.literal(value, up=True)


def _crossings(state: State, conflicts: list[Conflict]) -> list[str]:
    """A sentence for each crossed limit. The newest measurement comes first, since that is where the rig is."""
    problem, readings = state.problem, {r.index: r for conflict in conflicts for r in conflict.readings}
    readings |= {r.index: r for r in state.evidence.readings[-1:] if _is_measured(state, r) and not r.discarded}
    return [
        f"A LIMIT WAS CROSSED: {words.reading(problem, reading, guard.signal.name)} breaks "
        f"{words.guard(problem, guard)}."
        for _, reading in sorted(readings.items(), reverse=True)
        for guard in reading.crossed(problem)
    ]


def _cause(state: State, conflict: Conflict) -> str:
    problem, signal = state.problem, state.problem.signals[conflict.column]
    quoted = [words.sample(problem, readings, signal.name) for readings in _samples(state.evidence, conflict)]
    stated = forms.from_signal(problem.naming, signal)
    slopes = "any slope" if signal.assumptions.learns_slopes else f"lipschitz={source(stated['lipschitz'])}"
    if len(quoted) == 2:
        noise = stated["noise_bound"] if signal.assumptions.sigma else source(stated["noise_bound"])
        allowed = f"{slopes} and noise_bound={noise}"
        if signal.assumptions.drift:
            allowed = f"{slopes}, noise_bound={noise} and the drift"
        cause = f"{quoted[0]} and {quoted[1]} differ by more than {allowed} allow"
    elif conflict.refuted is not None:
        cause = (
            f"{quoted[0]} is past the limit, so with {slopes} the safe point "
            f"{words.point(problem, conflict.refuted)} is not safe"
        )
    elif remedies.is_down_to_noise(state.evidence, conflict):
        cause = "the search came closer to the limit than the noise allows, which it had learnt too small"
    else:
        cause = "the learnt values were only estimates, and the rig is steeper or noisier than its readings had shown"
    text = f"The data contradict the assumptions on {signal.name!r}: {cause}."
    if knobs := [repr(problem.knobs[k].name) for k in remedies.doubtful_signs(state.evidence, conflict)]:
        text += f" The sign of the slope along {' or '.join(knobs)} looks wrong: the signal went the other way."
    return text


def _samples(evidence: Evidence, conflict: Conflict) -> list[list[Reading]]:
    """Each side of a conflict: one reading, or the repeats whose mean it is."""
    if conflict.samples is None:
        return [[reading] for reading in conflict.readings]
    sides = zip(conflict.samples.rows, conflict.samples.counts, strict=True)
    return [evidence.samples_at(conflict.column, row)[-1 if count > 1 else 0] for row, count in sides]


def _needed(state: State, conflict: Conflict) -> tuple[Any, Any]:
    """The least `lipschitz`, and the least `noise_bound`, each of which explains all of this signal's data alone."""
    evidence, column = state.evidence, conflict.column
    signal = state.problem.signals[column]
    stated = signal.assumptions

    def argument(name: str, assumptions: Assumptions) -> Any:
        return forms.from_signal(state.problem.naming, evolve(signal, assumptions=assumptions))[name]

    if signal.learns and (len(conflict.readings) == 1 or stated.learns_noise):
        return None, None
    if stated.learns_slopes:
        return None, argument("noise_bound", stated.noisier(remedies.noise_between_repeats(evidence, column)))
    unsigned = stated.unsigned(remedies.doubtful_signs(evidence, conflict))
    steeper = remedies.settled(remedies.least_slopes, evidence, column, unsigned)
    noisier = remedies.settled(remedies.least_noise, evidence, column, stated)
    if noisier == stated or consistency.refutes_a_safe_point(evidence, column):
        noisier = None
    return steeper and argument("lipschitz", steeper), noisier and argument("noise_bound", noisier)


def _paired(evidence: Evidence, conflict: Conflict) -> Conflict:
    """For a limit that was crossed under learnt values, the two readings that those values explain worst."""
    if len(conflict.readings) == 2 or conflict.refuted is not None:
        return conflict
    return evolve(conflict, readings=consistency.worst_pair(evidence, conflict.column) or conflict.readings)


def _least_drift(state: State, conflict: Conflict) -> Drift | None:
    """The least drift that explains all the data, if there is one and the two readings are half an hour apart."""
    if len(conflict.readings) != 2 or consistency.refutes_a_safe_point(state.evidence, conflict.column):
        return None
    first, second = (reading.taken[1] for reading in conflict.readings)
    if not HOUR / 2 <= abs(second - first) < math.inf:
        return None
    rate = consistency.least_drift(state.evidence, conflict.column)
    return None if rate is None else Drift(per_hour=rate)


def _without(evidence: Evidence, reading: Reading) -> Evidence:
    kept = [evolve(r, discarded=True) if r is reading else r for r in evidence.readings]
    return evolve(Evidence.empty(evidence.problem, evidence.declared).extended(kept), span=reading.taken)


def _typo(state: State, conflict: Conflict) -> tuple[Reading, float] | None:
    """A reading that is far from what the others allow but one slip of the finger away, and the value that fits."""
    problem, column = state.problem, conflict.column
    guards = [guard for guard in problem.guards if guard.column == column]
    for reading in reversed(conflict.readings):
        value = dict(reading.values)[problem.signals[column].name]
        low, high = typos.allowed_range(_without(state.evidence, reading), reading.point, column)
        nearest = min(max(value, low), high)
        is_far = abs(value - nearest) > high - low
        # A smaller miss counts if it is by a factor of two, but a crossed limit is not explained away on so little.
        is_off_scale = not 0.5 < value / (nearest or 1e-300) < 2 and not reading.crossed(problem)
        fits = [slip * value for slip in _SLIPS if low <= slip * value <= high]
        fits = [fit for fit in fits if all(guard.sign * (fit - guard.level) >= 0 for guard in guards)]
        if fits and (is_far or is_off_scale):
            return reading, min(fits, key=lambda fit: abs(2 * fit - low - high))
    return None


def _glitches(state: State, conflicts: list[Conflict]) -> list[int]:
    """The readings whose removal alone would end the alarm.

    None is offered once a measurement has crossed a limit, since that reading keeps the rig from going there again.
    """
    problem = state.problem
    if any(r.crossed(problem) and _is_measured(state, r) for conflict in conflicts for r in conflict.readings):
        return []
    shared = [r for r in conflicts[0].readings if all(r in c.readings for c in conflicts) and not r.crossed(problem)]
    return [r.index for r in shared if not any(consistency.conflicts(_without(state.evidence, r), 0, state.revised_at))]
