"""What a state allows at a given time: the strategy's view, the setting to use, and the safe point to fall back to."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from attrs import evolve

from deltasafe.core import recommendation
from deltasafe.core.learning import trust, working
from deltasafe.core.machine.state import State
from deltasafe.core.motion.planner import Fixed, Planner
from deltasafe.core.motion.routes import Routes, Stops
from deltasafe.core.problem.geometry import Point, between
from deltasafe.core.problem.knob import Knob
from deltasafe.core.proof import certificate, consistency
from deltasafe.core.proof.evidence import Evidence
from deltasafe.core.strategy import Forecaster, View


def look(state: State, time: float | None = None, fixed: Fixed | None = None, *, lasting: bool = False) -> View:
    """What may be asked for. Without a time it is as of the last event, and without `fixed` under the last ask's.

    With drift, a `lasting` view keeps to settings that stay proven twice as long, if there are any, so that a move
    can still follow. That of a sweeping rig always does.
    """
    problem, setbacks, now = state.problem, state.setbacks, state.clock.moment(time)
    held = dict(state.fixed) if fixed is None else fixed
    evidence = state.evidence_for(now, now + problem.valid_for)
    position = start = state.position
    if problem.sweeps:
        planner = Planner(evidence, state.path, held)
        # With no known way back, the search plans from a safe point, to which the user must bring the rig.
        start = planner.departure() or planner.setting_in(planner.best(problem.safe_boxes))
        if problem.step_towards(position, start) != start:
            position = start
    routes = Routes(evidence, start, tuple(held.items()))
    knobs = _askable_knobs(state, held, start)

    def view(evidence: Evidence) -> View:
        if knobs != problem.knobs:
            evidence = evolve(evidence, problem=evolve(evidence.problem, knobs=knobs))

        @cache
        def forecaster() -> Forecaster | None:
            fit = getattr(state.strategy, "forecaster", None)
            return fit(evidence, json.loads(state.draft.memory)) if fit and working.is_known(evidence.problem) else None

        trusts, given_up = trust.assess(state.evidence)[1], setbacks.given_up
        return View(evidence, state.phase, state.remaining, given_up, position, routes, trusts, forecaster)

    if problem.drifts and (lasting or problem.sweeps):
        longer = view(state.evidence_for(now, now + 2 * problem.valid_for))
        if longer.fallback:
            return longer
    return view(evidence)


def _askable_knobs(state: State, held: Fixed, start: Point) -> tuple[Knob, ...]:
    """The knobs, each narrowed to what may be asked for."""
    knobs = []
    for k, knob in enumerate(state.problem.knobs):
        if k in held:
            knobs.append(evolve(knob, narrowed=(held[k], held[k])))
        elif k in state.problem.locked_knobs and knob.takes(start[k]):
            knobs.append(evolve(knob, narrowed=(start[k], start[k])))
        else:
            knobs.append(state.setbacks.narrowed(k, knob))
    return tuple(knobs)


def recommended(state: State, time: float | None, fixed: Fixed) -> recommendation.Choice | None:
    """The setting to use and its estimated score, which is NaN if no reading bears on it. It passes the gate."""
    if np.isnan(state.evidence.scores).all():
        return None
    problem, view = state.problem, look(state, time, fixed, lasting=True)
    if working.is_known(view.problem):
        choice = recommendation.recommend(view, state.strategy)
    else:
        choice = recommendation.best_measured(view)
    if choice is None and (fixed or problem.proofs_expire or problem.sweeps):
        point = view.starts[0] if view.starts else view.fallback
        choice = None if point is None else (point, math.nan)
    return choice if choice and view.clearance(choice[0]) is not None else None


def gate_at(state: State, time: float | None) -> Callable[[Point], bool]:
    """Whether a setting may be gone to at this time: it is certified, or passes the rule where that alone applies."""
    view = look(state, time, {})

    def passes(point: Point) -> bool:
        if certificate.prove(view.evidence, point) is not None:
            return True
        return not state.problem.all_certified and (point == live_ask(state, time) or view.clearance(point) is not None)

    return passes


def live_ask(state: State, time: float | None) -> Point | None:
    """The open ask, if it would be asked for again now."""
    if state.pending is None:
        return None
    ask = state.pending.ask
    has_expired = state.problem.drifts and state.clock.moment(time) > ask.span[1]
    if state.pending.readings == len(state.evidence.readings) and not (has_expired or state.ask_predates_the_rule):
        return ask.point
    return ask.point if look(state, time).clearance(ask.point) is not None else None


def fallback(state: State) -> Point | None:
    """The safe point to return to after an alarm, if one still stands. A sweeping rig's is where its retreat ends."""
    planner, homes = Planner(state.evidence, state.path, dict(state.fixed)), consistency.standing(state.evidence)
    if not homes:
        return None
    stops = planner.retreat(homes) if state.problem.sweeps else None
    return stops[-1] if stops else planner.setting_in(planner.best(homes))


def retreat(state: State) -> Stops | None:
    """`Planner.retreat` to a safe point that still stands. None if there is none, or a sweeping rig came by none."""
    planner, homes = Planner(state.evidence, state.path, dict(state.fixed)), consistency.standing(state.evidence)
    if state.problem.sweeps or not homes:
        return planner.retreat(homes)
    # A rig that jumps stays at a safe point that it is on, and can otherwise go straight to the fallback.
    here = planner.locate(state.position)
    home = planner.best([box for box in homes if between(box, here)] or homes)
    return planner.retreat([home]) or [here, planner.setting_in(home)]
