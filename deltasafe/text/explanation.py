"""Why an ask is safe."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from attrs import field, frozen

from deltasafe.core import exact
from deltasafe.core.learning.rule import Estimate
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import Guard, Problem, Setting
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate
from deltasafe.text import words


@frozen
class Proof:
    """The proof that one side of one limit holds at the open ask.

    If the limit's slopes are learnt, it is only an estimate: `reading` is then the nearest one, and `margin` is what
    the forecast leaves after the allowances for its error.

    Attributes:
        signal: "objective", or the name of a limit.
        side: "at_least" or "at_most".
        level: The limit on that side.
        reading: The `Reading` that proves it.
        margin: How far the worst case stays from the level. It is 0 on the border of the certified set.
    """

    signal: str
    side: str
    level: float
    reading: Reading
    margin: float
    _sentence: str = field(eq=False, repr=False)

    @property
    def readings(self) -> tuple[Reading, ...]:
        """All that it rests on. Under Gaussian noise these may be repeats, of which `reading` is the last."""
        return (self.reading,)

    _repr_pretty_ = words.as_printed

    def __str__(self) -> str:
        return self._sentence


@frozen
class ProofByRepeats(Proof):
    """The proof by the mean of several repeats that one guard holds."""

    _repeats: tuple[Reading, ...] = field(repr=False)

    _repr_pretty_ = words.as_printed

    @property
    def readings(self) -> tuple[Reading, ...]:
        return self._repeats


@frozen
class Explanation:
    """Why the open ask is safe. It prints as one sentence.

    Attributes:
        x: The open ask.
        proofs: A `Proof` for each side of each limit, or none if `x` is a safe point or must be asked for again.
        expires: With drift, when the proof ends, in POSIX seconds. Otherwise None.
    """

    x: Setting
    proofs: tuple[Proof, ...]
    expires: float | None
    _sentence: str = field(eq=False, repr=False)

    _repr_pretty_ = words.as_printed

    def __str__(self) -> str:
        return self._sentence


def explain(state: State) -> Explanation:
    assert state.pending is not None
    ask, problem, proofs = state.pending.ask, state.pending.problem, list[Proof]()
    evidence, setting = state.pending.evidence(state.evidence), words.point(problem, ask.point)
    if state.ask_rests_on_a_glitch:
        text = f"{setting} rested on a reading that a repeat has since disproved. Ask again before you go there."
        return Explanation(problem.naming.setting(ask.point), (), state.expires, text)
    for g, index in enumerate(ask.witnesses):
        guard, row = problem.guards[g], evidence.row_of(index)
        if ask.estimates and (estimate := ask.estimates[g]):
            nearest, said = evidence.readings[estimate.reading], _estimated(problem, guard, estimate)
            proofs.append(Proof(guard.signal.name, guard.side, guard.level, nearest, estimate.margin(guard), said))
            continue
        assert row is not None
        margin = exact.down(certificate.margin_in_box(evidence, g, row, ask.point, ask.point) or Fraction(0))
        _, readings = certificate.best_sample(evidence, g, row) or (0, [evidence.reading(row)])
        fields = (
            guard.signal.name,
            guard.side,
            guard.level,
            readings[-1],
            margin,
            _said(problem, guard, readings, margin),
        )
        proofs.append(Proof(*fields) if len(readings) == 1 else ProofByRepeats(*fields, tuple(readings)))
    if not proofs:
        text = f"{setting} is safe: you gave it as a safe point."
    else:
        until = "" if state.expires is None else f" until {words.moment(state.expires)}"
        verdict = f"is safe{until}" if problem.proves else f"should be safe{until}"
        if problem.learns:
            verdict += ", by an estimate from learnt values"
        elif problem.risk:
            verdict += f", with {words.confidence(problem.risk)} confidence"
        text = f"{setting} {verdict}: {'; and '.join(map(str, proofs))}."
    return Explanation(problem.naming.setting(ask.point), tuple(proofs), state.expires, text)


def _estimated(problem: Problem, guard: Guard, estimate: Estimate) -> str:
    unit = words.unit(problem, guard.signal.name)
    return (
        f"{guard.signal.name} is forecast to stay {'above' if guard.sign > 0 else 'below'} "
        f"{words.number(guard.level)}{unit} there, with a margin of {estimate.margin(guard):.3g}{unit} after allowing "
        f"for the forecast's error (the nearest is reading {estimate.reading}, {estimate.distance:.1%} of the "
        f"{'range' if problem.one_knob else 'ranges'} away, with a trust radius of {estimate.radius:.1%})"
    )


def _said(problem: Problem, guard: Guard, readings: Sequence[Reading], margin: float) -> str:
    signal, unit = guard.signal, words.unit(problem, guard.signal.name)
    claim = f"proves that {signal.name} cannot" if problem.proves else f"suggests that {signal.name} will not"
    if margin < 1e-9 * abs(dict(readings[-1].values)[signal.name] - guard.level):
        margin = 0  # a border, to rounding
    verb = "read" if signal.assumptions.sigma is None else "truly be"
    text = (
        f"{words.sample(problem, readings, signal.name)} {claim} {verb} {'below' if guard.sign > 0 else 'above'} "
        f"{words.number(guard.level)}{unit} there, with a margin of {margin:.3g}{unit}"
    )
    allowances = {"drift": signal.assumptions.drift, "the tolerance": any(problem.tolerances)}
    if allowed := [name for name, applies in allowances.items() if applies]:
        text += f" after allowing for {' and '.join(allowed)}"
    return text
