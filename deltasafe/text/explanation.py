"""Why an ask is safe."""

from __future__ import annotations

from attrs import frozen

from deltasafe.core import certificate, exact
from deltasafe.core.evidence import Evidence
from deltasafe.core.history import Asked, Reading
from deltasafe.core.problem import Setting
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

    def __str__(self) -> str:
        value, way = dict(self.reading.values)[self.signal], "below" if self.side == "at_least" else "above"
        return (
            f"reading {self.reading.index} ({value:.6g} at {words.setting(self.reading.x)}) proves that "
            f"{self.signal} cannot read {way} {self.level:.10g} there, with a margin of {self.margin:.3g}"
        )


@frozen
class Explanation:
    x: Setting
    proofs: tuple[Proof, ...]
    """One for each guard, or none if `x` is a safe point."""

    def __str__(self) -> str:
        reasons = "; and ".join(map(str, self.proofs)) or "you gave it as a safe point"
        return f"{words.setting(self.x)} is safe: {reasons}."


def explain(evidence: Evidence, ask: Asked) -> Explanation:
    proofs = []
    for guard, index in zip(evidence.problem.guards, ask.witnesses, strict=False):
        reading = evidence.readings[index]
        margin = certificate.margin(guard, dict(reading.values)[guard.signal.name], reading.point, ask.point)
        proofs.append(Proof(guard.signal.name, guard.side, guard.level, reading, exact.down(margin)))
    return Explanation(evidence.problem.naming.setting(ask.point), tuple(proofs))
