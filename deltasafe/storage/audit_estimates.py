"""The audit's own statement of the rule for a step that is not proven. It imports nothing of the core.

A forecast comes from a regression, which is not computed again. What is checked is that the stored numbers meet the
rule, and that they agree with the ask and with the reading that they cite.
"""

from __future__ import annotations

import math

from deltasafe.storage.audit_rules import Data, Guard, Place, Rules, Sample

DEVIATIONS, ERROR_FACTOR = 3, 4  # as format 4 has them
_ROUNDING = 1e-9


def fault(
    rules: Rules, guard: Guard, x: Place, terms: Data, forecast: Data | None, nearest: Sample | None
) -> str | None:
    """What is wrong with the terms of the rule that were stored for one guard."""
    if nearest is None or nearest.values.get(guard.signal) is None or not rules.covers(nearest.x):
        return f"its estimate cites no usable reading of {guard.signal}"
    slack = _ROUNDING * (abs(terms["forecast"]) + abs(guard.level))
    if forecast is None or guard.sign * (terms["forecast"] - forecast["mean"]) > slack:
        return f"its estimate of {guard.signal} is better than the forecast"
    if terms["deviation"] < forecast["deviation"] or terms["error_rate"] < 0:
        return f"its estimate of {guard.signal} is surer than the forecast"
    shares = {knob: rules.share(knob, nearest.x[knob], x[knob]) for knob in x}
    allowance = DEVIATIONS * terms["deviation"] + ERROR_FACTOR * terms["error_rate"] * math.hypot(*shares.values())
    if guard.sign * (terms["forecast"] - guard.level) + slack < allowance:
        return f"the forecast of {guard.signal} leaves too little of its limit"
    if _stride(rules, nearest.x, x, shares) > terms["radius"] + _ROUNDING:
        return f"it lies beyond the trust radius of reading {nearest.number}"
    return None


def _stride(rules: Rules, a: Place, b: Place, shares: dict[str, float]) -> float:
    """The length of a step, without the knobs that stay within their tolerance, and without one place of one knob."""
    moved = {knob: share for knob, share in shares.items() if abs(b[knob] - a[knob]) > rules.tolerance[knob]}
    one_place = [knob for knob in moved if abs(b[knob] - a[knob]) < 1.5 * (rules.grid.get(knob) or 0)]
    free = max(one_place, key=moved.__getitem__, default=None)
    return math.hypot(*(share for knob, share in moved.items() if knob != free))
