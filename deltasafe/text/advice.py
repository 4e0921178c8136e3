"""Warnings, and what to do when a search cannot go on as it is."""

from __future__ import annotations

import statistics
from itertools import pairwise

import numpy as np
from attrs import frozen

from deltasafe.core.errors import FinishedError, InputError
from deltasafe.core.learning import working
from deltasafe.core.machine import outlook, stopping
from deltasafe.core.machine.state import State
from deltasafe.core.message import Call, Wording
from deltasafe.core.problem.assumptions import HOUR
from deltasafe.core.problem.definition import Guard
from deltasafe.core.problem.geometry import Point
from deltasafe.core.problem.knob import Knob
from deltasafe.core.problem.reading import Reading
from deltasafe.core.proof import certificate, stuck
from deltasafe.core.proof.envelope import ceiling
from deltasafe.core.proof.evidence import Evidence
from deltasafe.text import remedies, words

CALL_ASK = Wording(python="Call ", command="Run ") + Call("ask")
STORED_ALREADY = "This reading is stored already, and the open ask is another process's. " + CALL_ASK + "."
LOST_ASK = "This ask was already answered or withdrawn in the run file. The reading is kept as extra data."


def finished(state: State) -> FinishedError:
    advice = "See " + Call("result") + ", or go on with " + Call("revised", ...)
    return FinishedError(f"The search is done ({state.stop_reason}). " + advice + ".")


def no_open_ask(call: str) -> InputError:
    cause = Call(call) + " answers an ask, but no ask is open: the last one may have been answered already. "
    advice = CALL_ASK + " first, or store a reading that was not asked for with " + Call("add_reading")
    return InputError(cause + advice + ".")


def astray(state: State, reading: Reading) -> str:
    """A warning if the open ask was measured at a setting that was not certified, or beyond the tolerance."""
    problem, ask = state.problem, state.open_ask
    if ask is None or problem.lands(ask.point, reading.point):
        return ""
    passes_the_rule = not problem.all_certified and outlook.gate_at(state, ask.time)(reading.point)
    if passes_the_rule or certificate.prove(state.evidence_for(*ask.span), reading.point) is not None:
        parts = zip(problem.knobs, ask.point, reading.point, strict=True)
        if not (missed := [knob.name for knob, *pair in parts if knob.tolerance and not knob.lands(*pair)]):
            return ""
        return (
            f"The rig measured at {words.point(problem, reading.point)}, "
            f"and the ask was {words.point(problem, ask.point)}: "
            f"{' and '.join(missed)} missed by more than the tolerance, which every ask relies on. The reading is kept."
        )
    text = (
        f"The rig measured at {words.point(problem, reading.point)}, which was not certified; the ask was "
        f"{words.point(problem, ask.point)}. The reading is kept"
    )
    if problem.covers(reading.point):
        text += "."
    else:
        text += ", but proves nothing, because it is outside the bounds."
    if crossed := [words.guard(problem, guard) for guard in reading.crossed(problem)]:
        text += f" IT CROSSED THE LIMIT {' and '.join(crossed)}, so that ask is not made again."
    elif not problem.covers(reading.point):
        text += " The cause is the read-back, so later asks keep further in where they can."
    return text + " If the knob moves in steps, state its resolution; if it misses, state a tolerance that covers that."


def late(state: State, time: float) -> str:
    """A warning if the reading came after its ask had expired."""
    ask, now = state.open_ask, state.clock.moment(time)
    if ask is None or not state.problem.drifts or now <= ask.span[1]:
        return ""
    return (
        f"This reading came {words.duration(now - ask.span[1])} after its ask expired, "
        "so the setting may no longer have been certified. The reading is kept, and counts as old as its ask. "
        f"Ask again just before you measure, or raise valid_for from {state.problem.valid_for:g} seconds."
    )


def long_pause(state: State, time: float) -> str:
    """A warning if a guarded signal has no drift, and the rig has rested far longer than it usually does."""
    pause = time + state.clock.lag - state.clock.now
    steady = [s.name for s in state.problem.signals if s.assumptions.drift is None]
    unprotected = any(guard.signal.name in steady for guard in state.problem.guards)
    if not unprotected or state.stop_reason or not HOUR < pause < np.inf:
        return ""
    moments = [
        reading.taken[1] for reading in state.evidence.readings if reading.source == "told" and reading.time is not None
    ]
    if len(moments) < 2 or pause <= 20 * (usual := statistics.median(b - a for a, b in pairwise(moments))):
        return ""
    text = (
        f"This run has rested for {words.duration(pause)}, and its readings were about {words.duration(usual)} apart. "
        f"Those of {words.names(steady)} still count as if the rig had not changed. If it may have, state a drift for "
        "each before you measure, and then ask again: "
    )
    return text + remedies.stating_drift(state, "revise", steady) + "."


def strategy_fault(state: State) -> str:
    if not state.draft.fault:
        return ""
    return (
        f"The reading is kept, but the strategy failed to plan the next setting: {state.draft.fault}. "
        "This is a fault in deltasafe. The next ask tries again, and raises if it fails too."
    )


def too_little_learnt(state: State, verb: str) -> str:
    cause, cure = "margin", "Start from a safe point with more margin, average several measurements"
    if state.stop_reason == "budget":
        cause, cure = "budget or the margin", "Go on with " + Call(verb, budget=...)
    return f"The {cause} was too small to learn from: the search has hardly moved. " + cure + ", or state lipschitz."


def why_stuck(state: State, evidence: Evidence, verb: str) -> str:
    """Why the search could not leave its safe points: the reading that the easiest step needed, and what to change."""
    problem, now = evidence.problem, evidence.span[0]
    # A result is as of one moment, but a step must stay proven for as long as its ask, and a sweep for twice that.
    evidence = state.evidence_for(now, now + problem.valid_for * (2 if problem.sweeps else 1))
    if stuck.cannot_sweep(evidence):
        return (
            "The constraints leave a sweeping rig no leg: its knobs may move in any order, and each one alone would "
            "break a constraint. Under an equality, tune one knob fewer and compute the last, or do without sweeps."
        )
    if not len(evidence.x) and state.setbacks.outside:
        return (
            "The setting was read back outside the bounds, where a reading proves nothing. State a tolerance that "
            "covers the read-back's error, widen the bounds, or start from a safe point further in."
        )
    if not working.is_known(problem):
        advice = "Go on with " + Call(verb, budget=...) + ", or state the noise_bound."
        return "The budget was used up before anything could be learnt. " + advice
    if _stays_put(evidence):
        return (
            "The rig does not seem to go where it is asked: the latest readings came from other settings. Check the "
            "knobs. If one moves in steps, state its resolution. Then " + Call(verb) + " goes on."
        )
    if stopping.has_moved(state, evidence):
        return (
            "A better setting is in sight, but no step towards it is certified, so this is not the optimum. A finer "
            "resolution, a steadier measurement or another safe point may open the way, through " + Call(verb) + "."
        )
    if not problem.all_certified:
        return (
            "The margin at the safe point is too small to learn from, beside the noise and the resolution. Start "
            "from a safe point with more margin, use a finer resolution, or average several measurements."
        )
    obstacles = [each for step in stuck.first_steps(evidence) if (each := _obstacle(evidence, *step))]
    if not obstacles:
        return "Readings added since then certify a first step: " + Call(verb) + " goes on from them."
    return _how_to_pass(evidence, min(obstacles, key=lambda each: each.shortfall))


def _stays_put(evidence: Evidence) -> bool:
    """Whether most of the latest answers came from elsewhere than their asks."""
    answers = [(r.expectation.point, r.point) for r in evidence.readings[-10:] if r.expectation]
    return sum(not evidence.problem.is_near(*pair) for pair in answers) > len(answers) / 2


@frozen
class _Obstacle:
    """Why one guard is not proven for a first step. Readings are signed so that more is safer."""

    guard: Guard
    start: Point
    knob: Knob
    size: float
    """Of the step."""
    to_stay: float
    """The reading that would certify `start` itself and no more."""
    to_step: float
    """The reading at `start` that would certify the step."""
    possible: float
    """The best reading at `start` that the data allow."""

    @property
    def shortfall(self) -> float:
        return self.to_step - self.possible


def _obstacle(evidence: Evidence, start: Point, step: Point, k: int) -> _Obstacle | None:
    """The guard that is furthest from being proven for this step of knob k. None if the step is certified."""
    problem, size, obstacles = evidence.problem, abs(step[k] - start[k]), []
    for g, guard in enumerate(problem.guards):
        if not problem.declares_safe(step, step) and certificate.witness(evidence, g, step, step) is None:
            error_bound = float(np.fmin.reduce(evidence.error_bounds(guard.column), initial=np.inf))
            if np.isinf(error_bound):  # there is no reading, or all have drifted without limit
                error_bound = 2 * evidence.reading_error(guard.signal)
            to_stay = guard.sign * guard.level + error_bound
            to_step = to_stay + float(guard.approach(np.subtract(step, start)))
            possible = float(ceiling(evidence, np.array([start]), guard.sign, guard.column)[0])
            obstacles.append(_Obstacle(guard, start, problem.knobs[k], size, to_stay, to_step, possible))
    return max(obstacles, key=lambda each: each.shortfall, default=None)


def _how_to_pass(evidence: Evidence, obstacle: _Obstacle) -> str:
    problem, guard, signal = evidence.problem, obstacle.guard, obstacle.guard.signal
    x, values, _ = evidence.series(guard.column)
    nearby = guard.sign * values[(np.abs(x - obstacle.start) <= 100 * evidence.least_steps(obstacle.start)).all(axis=1)]
    best = [guard.sign * float(nearby.max())] if len(nearby) else []
    margin = words.rounded_up(obstacle.to_step - guard.sign * guard.level)  # so that the printed reading is enough
    needed = words.beside(guard.level + guard.sign * margin, 15, [guard.level, *best])
    seen = f"the best there was {words.beside(best[0], 6, [guard.level, float(needed)])}" if best else "there is none"
    text = "The margin is too small to learn from. " if signal.learns else ""
    text += (
        f"A first step of {obstacle.size:.3g} from {words.point(problem, obstacle.start)} needs a reading of "
        f"{signal.name} of at {'least' if guard.sign > 0 else 'most'} "
        f"{needed}{words.unit(problem, signal.name)} there; {seen}. "
    )
    smaller_step_helps = obstacle.possible > obstacle.to_stay + 1e-12 * abs(obstacle.to_stay)
    if smaller_step_helps and obstacle.knob.resolution is not None:
        text += f"One step of the resolution ({obstacle.knob.resolution:g}) is wider than any reading certified: "
        text += "use a finer resolution, or start"
    elif smaller_step_helps and (problem.accuracy is not None or (nearby > obstacle.to_stay).any()):
        finer = "a finer accuracy" if problem.one_knob else "narrower bounds"
        text += f"A smaller step does not count as progress. Use {finer}, or start"
    else:
        text += "Start"
    ways = [f"{text} from a safe point with more margin"]
    if signal.assumptions.drift:
        ways.append("shorten valid_for, over which the drift counts")
    if signal.assumptions.sigma:
        ways.append("repeat the measurement more often, since repeats average the noise out")
    elif signal.assumptions.noise_bound:
        ways.append("average several measurements so that a smaller noise_bound holds (and discard the old readings)")
    ways.append(
        f"relax the {'limit' if guard.column else 'threshold'} ({words.guard(problem, guard)}) if the rig allows"
    )
    return f"{', '.join(ways[:-1])}, or {ways[-1]}."
