"""Why an ask is safe."""

from __future__ import annotations

from attrs import field, frozen

from deltasafe.core import exact
from deltasafe.core.machine.state import State
from deltasafe.core.problem.definition import Guard, Problem, Setting
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate
from deltasafe.text import words


@frozen
class Proof:
    """One reading's proof that one guard holds."""

    signal: str
    side: str
    """"at_least" or "at_most"."""
    level: float
    reading: Reading
    margin: float
    """How far the worst possible reading stays from the level. It is 0 on a border."""
    _sentence: str = field(eq=False, repr=False)

    def __str__(self) -> str:
        return self._sentence


@frozen
class Explanation:
    """Why the open ask is safe. It prints as one sentence."""

    x: Setting
    proofs: tuple[Proof, ...]
    """One for each guard, or none if `x` is a safe point."""
    expires: float | None
    """With drift, when it ends, in POSIX seconds."""
    _sentence: str = field(eq=False, repr=False)

    def __str__(self) -> str:
        return self._sentence


def explain(state: State) -> Explanation:
    assert state.pending is not None
    ask, problem, proofs = state.pending.ask, state.pending.problem, []
    for guard, index in zip(problem.guards, ask.witnesses, strict=False):
        reading = state.evidence.readings[index]
        at_reading = certificate.margin(problem, guard, reading, ask.span) or 0
        margin = exact.down(at_reading - certificate.distance(guard.signal.slopes, reading.point, ask.point, ask.point))
        proofs.append(
            Proof(guard.signal.name, guard.side, guard.level, reading, margin, _said(problem, guard, reading, margin))
        )
    setting = words.point(problem, ask.point)
    if not proofs:
        text = f"{setting} is safe: you gave it as a safe point."
    else:
        until = "" if state.expires is None else f" until {words.moment(state.expires)}"
        verdict = f"should be safe{until}, by an estimate from learnt values" if problem.learns else f"is safe{until}"
        text = f"{setting} {verdict}: {'; and '.join(map(str, proofs))}."
    return Explanation(problem.naming.setting(ask.point), tuple(proofs), state.expires, text)


def _said(problem: Problem, guard: Guard, reading: Reading, margin: float) -> str:
    signal, unit = guard.signal, words.unit(problem, guard.signal.name)
    claim = f"suggests that {signal.name} will not" if problem.learns else f"proves that {signal.name} cannot"
    if margin < 1e-9 * abs(dict(reading.values)[signal.name] - guard.level):
        margin = 0  # a border, to rounding
    text = (
        f"{words.reading(problem, reading, signal.name)} {claim} read {'below' if guard.sign > 0 else 'above'} "
        f"{guard.level:.10g}{unit} there, with a margin of {margin:.3g}{unit}"
    )
    allowances = {"drift": signal.drift, "the tolerance": any(problem.tolerances)}
    if allowed := [name for name, applies in allowances.items() if applies]:
        text += f" after allowing for {' and '.join(allowed)}"
    return text
