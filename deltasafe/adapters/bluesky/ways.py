"""The way back for a rig that stands on uncertified ground. No device is touched here.

The search knows where it sent the rig. A plan also knows where the rig is, which may be a little off that way, at a
recommendation that has expired since, or under a context that has changed.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

from deltasafe.core import certificate, moves
from deltasafe.core.errors import UnprovenError
from deltasafe.core.history import Moved
from deltasafe.core.problem import Point
from deltasafe.core.routes import Routes, Stops, stepped
from deltasafe.core.state import State
from deltasafe.text import advice, words

Context = Mapping[int, float]
"""The knobs that are read and not set, by their place."""
NEAR = 0.01  # of a knob's range


def under(context: Context, point: Point) -> Point:
    return tuple(context.get(k, x) for k, x in enumerate(point))


def context_value(state: State, k: int, read: float) -> float:
    """The value to fix a context variable at. It is kept while half its tolerance covers the change."""
    knob, last = state.problem.knobs[k], dict(state.fixed).get(k)
    if last is not None and abs(read - last) <= knob.tolerance / 2:
        return last
    return knob.snap(read) if knob.lands(knob.snap(read), read) else read


def to_certified(state: State, here: Point, context: Context, time: float) -> tuple[Stops, str]:
    """For a sweeping rig, the stops to the first certified setting on its way back, and a warning if there are any."""
    problem, now = state.problem, state.clock.moment(time)
    evidence = moves.evidence_at(state, now, now + problem.valid_for)
    if certificate.prove(evidence, here, problem.snap(here)) is not None:
        return [], ""
    where = f"The rig is at {words.point(problem, here)}, which is not certified"
    if (back := _back(state, here, context)) is None:
        raise UnprovenError(
            f"{where}, and the search did not send it there. Bring it to a safe point yourself, such as "
            f"{words.point(problem, problem.safe_points[0])}. If it is not there, name its position with readback."
        )
    for count, stop in enumerate(back, 1):
        if certificate.prove(evidence, stop) is not None:
            note = f"{where}, so it retreats the way that it came, as far as {words.point(problem, stop)}."
            hint = (
                " Park at a safe point before a pause." if problem.drifts else " If a knob misses, state a tolerance."
            )
            return stepped(problem, here, back[:count]), f"{note} That way is not certified now.{hint}"
    raise UnprovenError(f"{where}, and nor is any setting on the way that it came. It has not been moved.")


def after_alarm(state: State, here: Point, context: Context) -> tuple[Stops, str]:
    """The retreat, and what to say of it."""
    problem, end = state.problem, moves.fallback(state)
    if end is None:
        return [], advice.NO_FALLBACK
    if (joined := _joined(state, here, context)) is not None and (back := moves.retreat(state, joined, end)):
        stops = [under(context, stop) for stop in back]
        return stepped(problem, here, stops), advice.retreating(state, stops[-1])
    lost = "Nothing is certified after the alarm, and the rig is no longer on the way that it came"
    if problem.sweeps:
        return [], f"{lost}, so it is left at {words.point(problem, here)}."
    return stepped(problem, here, [under(context, end)]), f"{lost}, so it goes straight to {words.point(problem, end)}."


def _back(state: State, here: Point, context: Context) -> Stops | None:
    if _joined(state, here, context) is None:
        # The move to a recommendation is in no history, so its route is found again from what was known then.
        then, last = state.clock.moment(None), moves.trail(state)[-1]
        end = under({k: last[k] for k in context}, state.problem.snap(here))
        state = state.after(map(Moved, Routes(moves.evidence_at(state, then, then), last).to(end) or []))
    if (joined := _joined(state, here, context)) is None:
        return None
    first = [joined] if joined in _sent(state) else []
    return [under(context, stop) for stop in first + moves.way_back(_sent(state), joined)]


def _sent(state: State) -> Stops:
    ask = state.open_ask
    return moves.trail(state) + ([*(leg.stop for leg in ask.route), ask.point] if ask else [])


def _joined(state: State, here: Point, context: Context) -> Point | None:
    """The point on the rig's way so far that is closest to where it is, if a miss can explain the difference."""
    stops, knobs = _sent(state), state.problem.knobs

    def misses(point: Point) -> float:
        sizes = (knob.tolerance + max(knob.resolution or 0, NEAR * knob.width) or 1 for knob in knobs)
        return max(abs(x - y) / size for x, y, size in zip(under(context, point), here, sizes, strict=True))

    legs = pairwise([stops[0], *stops])
    on_legs = (tuple(sorted(three)[1] for three in zip(a, b, here, strict=True)) for a, b in legs)
    return closest if misses(closest := min(on_legs, key=misses)) <= 1 else None
