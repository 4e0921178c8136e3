"""What the user is told when a move cannot be certified. Each piece of advice leads to a way on."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from attrs import evolve

from deltasafe.core.errors import InputError, UnprovenError
from deltasafe.core.machine import outlook
from deltasafe.core.machine.state import State
from deltasafe.core.message import Argument, Call, Wording
from deltasafe.core.motion.planner import Fixed
from deltasafe.core.problem import constraints
from deltasafe.core.problem.definition import Constraint
from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof import certificate
from deltasafe.text import words
from deltasafe.text.advice import CALL_ASK

NO_FALLBACK = "No safe point is left to fall back to: bring the rig to a state that you know to be safe."
NOTHING_IS_CERTIFIED = (
    "Nothing is certified after an alarm, so there is no route. " + Call("retreat") + " gives the way back."
)
JUMPING = (
    "There is no certified route to the next setting, so the rig is sent straight there, and the way is not covered. "
    "If the knobs pass through the settings on their way, "
    + Wording(python="state sweeps=True", command="say so with " + Call("revise", sweeps=True))
    + "."
)


def no_destination() -> InputError:
    cause = Call("route") + " leads to the open ask, but no ask is open. "
    return InputError(cause + CALL_ASK + " first, or give " + Wording(python="an end", command=Argument("end")) + ".")


def no_recommendation(state: State) -> UnprovenError:
    cause = "no certified setting has a reading"
    if state.fixed:
        cause = f"nothing that the rig can get to is certified with {_values(state, dict(state.fixed))}"
    return UnprovenError(f"There is no recommendation to go to: {cause}.")


def nothing_to_ask(state: State, fixed: Fixed) -> UnprovenError:
    """`state` has the rig where the caller says that it is."""
    problem = state.problem
    if not fixed:
        here = words.point(problem, state.position)
        cause = f"No certified setting lies within max_step of the rig, which is at {here}. "
        return UnprovenError(cause + _bring_it_home(state))
    if broken := _broken_constraints(state, fixed):
        rules = " and ".join(words.constraint(problem, rule) for rule in broken)
        return UnprovenError(
            f"With {_values(state, fixed)}, no setting meets the {'constraints' if broken[1:] else 'constraint'} "
            f"{rules}. Fix other values, or leave those knobs free."
        )
    within = " that the rig can get to" if problem.sweeps or problem.limits_steps else ""
    return UnprovenError(
        f"No setting{within} is certified with {_values(state, fixed)}. Leave those knobs free, or give a safe point "
        "that holds for these values: in a safe point, a knob's value may be a (low, high) range."
    )


def _broken_constraints(state: State, fixed: Fixed) -> list[Constraint]:
    """A constraint that the free knobs cannot meet under these values, or all if they cannot be met together."""
    knobs = [
        evolve(knob, narrowed=(fixed[k],) * 2) if k in fixed else knob for k, knob in enumerate(state.problem.knobs)
    ]

    def can_meet(rules: Sequence[Constraint]) -> bool:
        problem = evolve(state.problem, knobs=tuple(knobs), constraints=tuple(rules))
        starts = map(problem.snap, (state.position, *problem.safe_points))
        tried = (point for start in starts for point in (start, *constraints.repairs(problem, start)))
        return any(certificate.permitted(problem, point, point) for point in tried)

    rules = state.problem.constraints
    if not rules or can_meet(rules):
        return []
    return [rule for rule in rules if not can_meet([rule])] or list(rules)


def no_route(state: State, passes: Callable[[Point], bool], end: Point) -> UnprovenError:
    """`passes` is the gate."""
    problem, ask = state.problem, state.open_ask
    here, there = words.point(problem, state.position), words.point(problem, end)
    to_ask = ask is not None and ask.point == end
    if not passes(end):
        cause = (
            f"{there} is not certified any more. " + CALL_ASK + " again." if to_ask else f"{there} is not certified."
        )
    elif state.path.missed and not passes(state.position):
        cause = (
            f"the rig is at {here}, which is not certified. It was sent to {words.point(problem, state.path.missed)}: "
            "bring it back there yourself, and say so with " + Call("ask", start=...) + ". "
            "If the knob misses, state a tolerance."
        )
    elif not passes(state.position):
        cause = f"the rig is at {here}, which is not certified. " + _bring_it_home(state)
    else:
        cause = f"the certified set does not join {here} to {there}."
        if problem.sweeps and to_ask:
            cause += " " + Call("ask", start=...) + " plans afresh from where the rig is."
    return UnprovenError("There is no certified route: " + cause)


def no_way_back(state: State, home: Point | None) -> UnprovenError:
    if home is None:
        return UnprovenError(NO_FALLBACK)
    return UnprovenError(
        f"The rig is at {words.point(state.problem, state.position)}, and the search did not send it there from a safe "
        f"point that stands, so there is no way to retrace. Bring it to {words.point(state.problem, home)} yourself."
    )


def retracing(state: State, stop: Point, end: Point) -> str:
    """The warning for a route whose first legs, as far as `stop`, are not certified."""
    problem = state.problem
    if state.path.missed:
        return (
            f"The rig landed at {words.point(problem, state.position)}, which is not certified, so it first goes back "
            f"the way that it came, as far as {words.point(problem, stop)}. If the knob misses, state a tolerance."
        )
    causes = []
    if problem.drifts:
        causes.append("the readings that covered it are too old to last out valid_for")
    if problem.learns:
        causes.append("the learnt values have changed")
    if state.fixed:
        causes.append("a fixed knob has another value now")
    if not causes:
        causes = ["the assumptions or the readings have changed", "a knob has missed its setting and needs a tolerance"]
    text = (
        f"The rig first retreats the way that it came, as far as {words.point(problem, stop)}. That way is no "
        f"longer {'estimated safe' if problem.learns else 'proven'}: "
        f"{', or '.join(causes)}."
    )
    if problem.drifts and not problem.declares_safe(end, end):
        text += " Park at a safe point before a pause."
    return text


def retreating(state: State, end: Point) -> str:
    where = words.point(state.problem, end)
    return f"Nothing is certified after the alarm, so the rig retreats the way that it came, to {where}."


def return_to(state: State) -> str:
    """What to do with the rig after an alarm. A retreat is offered only if there is one."""
    if (home := outlook.fallback(state)) is None:
        return NO_FALLBACK
    text = f"Return the rig to {words.point(state.problem, home)}."
    if state.problem.sweeps and outlook.retreat(state):
        return text + " Nothing is certified now: " + Call("retreat") + " gives the way that it came."
    return text


def _bring_it_home(state: State) -> str:
    if (home := outlook.fallback(state)) is None:
        return NO_FALLBACK
    text = f"Bring it to a safe point, such as {words.point(state.problem, home)}, and say so with "
    text = text + Call("ask", start=...) + "."
    return text + " " + Call("retreat") + " gives the way that it came." if outlook.retreat(state) else text


def _values(state: State, fixed: Fixed) -> str:
    return words.setting({state.problem.knobs[k].name: value for k, value in fixed.items()})
