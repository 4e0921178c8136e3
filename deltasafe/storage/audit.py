"""A second opinion on a stored history. It deliberately shares no code with the core.

It works out for itself where the rig was and what time it was. A stored window of time is widened to what the other
events imply, so that a flattering one gains nothing.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple

from deltasafe.storage.audit_estimates import fault as fault_of_estimate
from deltasafe.storage.audit_repeats import Repeats
from deltasafe.storage.audit_rules import (
    Data,
    Guard,
    Place,
    Rules,
    Sample,
    Window,
    by_knob,
    gaussian_error,
    holds,
    is_gaussian,
    is_learnt,
    mean,
    nearest_in,
)


class Finding(NamedTuple):
    x: Any
    fault: str | None
    estimate: bool
    """It rests on learnt values, so it is no proof even without a fault."""
    went_back: bool
    """The rig stood on an uncertified setting, and first had to go back by a way that is not covered."""
    risks: dict[str, float]
    """For each guarded signal with Gaussian noise, the chance that the noise misleads a proof."""


def audit(history: Iterable[Data]) -> Iterator[tuple[Any, str | None]]:
    """Each ask's setting, and what is wrong with its proof, judged only on what was known at the time."""
    return ((finding.x, finding.fault) for finding in findings(history))


def findings(history: Iterable[Data]) -> Iterator[Finding]:
    replay = _Replay()
    for event in history:
        if event["event"] == "ask":
            yield replay.judge(event)
        replay.note(event)


def crossings(history: Iterable[Data]) -> dict[int, str]:
    """By index, the run's own readings that were past a limit of their time. A corrected typo is not among them."""
    replay = _Replay()
    for event in history:
        replay.note(event)
    return replay.crossings


def verdict(history: Iterable[Data]) -> tuple[list[str], bool]:
    """The crossings and then the findings, as sentences, and whether every ask passed."""
    events = list(history)
    found = list(findings(events))
    lines = [f"A LIMIT WAS CROSSED in reading {index}: {words}." for index, words in crossings(events).items()]
    learns = any(Rules(event["arguments"]).learns for event in events if event["event"] == "problem")
    failing = "does NOT follow" if learns else "is NOT proven"
    faults = [f"Ask {i} ({_shown(ask.x)}) {failing}: {ask.fault}." for i, ask in enumerate(found) if ask.fault]
    lines += faults
    asks = f"{len(found) - len(faults)} of {len(found)} {'ask' if len(found) == 1 else 'asks'}"
    passing = "followed from" if learns else "proven safe under"
    lines.append(f"{asks} {passing} the assumptions in force when each was made{_confidence(found)}.")
    if estimates := sum(ask.estimate for ask in found):
        lines.append(f"{estimates} of them rested on learnt values, which make an estimate and not a proof.")
    if any(part.get("estimate") for event in events if event["event"] == "ask" for part in event["proof"]):
        lines.append("Their stored forecasts were checked against the rule for learnt steps, but not computed again.")
    if went_back := [str(i) for i, ask in enumerate(found) if ask.went_back]:
        lines.append(
            f"Before {'ask' if len(went_back) == 1 else 'asks'} {', '.join(went_back)}, the rig stood at an "
            "uncertified setting and had to go back the way that it came. That way is not covered."
        )
    return lines, not faults


def _confidence(found: list[Finding]) -> str:
    """The signals' risks add up. Of those that one signal had in turn, the largest covers the others."""
    names = {name for ask in found for name in ask.risks}
    risk = math.fsum(max(ask.risks.get(name, 0) for ask in found) for name in names)
    if not risk:
        return ""
    return f", with {min(max(100 - 100 * risk, 0), 99.99999999):.10g}% confidence that Gaussian noise misled no proof"


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _shown(x: Any) -> str:
    return ", ".join(f"{knob} = {_number(value)}" for knob, value in by_knob(x).items())


def _window(stored: list[float | None] | None, *moments: float) -> Window:
    first, last = stored or (None, None)
    return -math.inf if first is None else min(first, *moments), math.inf if last is None else max(last, *moments)


class _Replay:
    rules: Rules
    declared: Rules
    """As they stood when the user last gave the safe points."""

    def __init__(self) -> None:
        self.samples: dict[int, Sample] = {}
        self.taken: dict[int, Window] = {}
        self.learnt: dict[str, Data] = {}
        self.repeats: dict[str, Repeats] = {}
        self.measured_under: dict[int, Rules] = {}  # for the run's own measurements, and not for other data
        self.crossings: dict[int, str] = {}
        self.halted = False
        self.now, self.lag = -math.inf, 0.0
        self.position: Place | None = None  # None: somewhere in the first safe box
        self.been: list[Place] | None = []  # every stop so far, or None if some were not stored
        self.asked: Place = {}
        # From when the open ask has been out, and until when asking again merely renews it.
        self.asked_since, self.renewable = -math.inf, -math.inf

    def note(self, event: Data) -> None:
        match event["event"]:
            case "problem":
                self.rules = Rules(event["arguments"])
                self.declared = self.rules if event["vouched"] else self.declared
                self._restart(event["discard"])
            case "correction":
                self._restart([event["index"]])
                self.crossings.pop(event["index"], None)
            case "ask":
                self._ask(event)
            case "reading":
                self._reading(event)
            case "failure":
                self._stand_at(self.asked if event.get("x") is None else by_knob(event["x"]))
                self.now, self.renewable = self._moment(event), -math.inf
            case "move":
                self._move(by_knob(event["x"]))
            case "learnt":
                self.learnt = event["values"]
            case "clock":
                self.lag = event["lag"]
            case "phase":
                self.halted = self.halted or event["target"] == "Done:violation"

    def _restart(self, discard: list[int]) -> None:
        self.learnt, self.halted, self.renewable = {}, False, -math.inf
        self.repeats = {}
        for index in discard:
            self.samples.pop(index, None)

    def _stand_at(self, x: Place) -> None:
        self.position = x
        if self.been is not None:
            self.been.append(x)

    def _move(self, x: Place) -> None:
        """A user who moves the rig to a new, certified setting has followed a route whose stops are not stored."""
        rules, span = self.rules, (self.now, self.now)
        is_new = self.been is not None and x not in self.been
        if is_new and (rules.learns or all(self._any_proves(guard, x, x, span) for guard in rules.guards)):
            self.been = None
        self._stand_at(x)

    def _moment(self, event: Data) -> float:
        return self.now if event.get("time") is None else max(self.now, event["time"] + self.lag)

    def _reading(self, event: Data) -> None:
        x, source = by_knob(event["x"]), event["source"]
        if source == "corrected":
            taken = _window(event["taken"], *self.taken[event["replaces"]])
        elif source != "added":
            taken = _window(event.get("taken"), self.asked_since, self._moment(event))
        elif event.get("time") is not None:
            taken = _window(event["taken"], event["time"] + self.lag)
        else:
            taken = -math.inf, math.inf
        self.taken[event["index"]] = taken
        self.now = max(self.now, taken[1]) if taken[1] < math.inf else self.now
        sample = Sample(event["index"], x, {**event["signals"], "objective": event["y"]}, taken)
        if not event["discarded"]:
            self.samples[sample.number] = sample
        rules = self.measured_under.get(event["replaces"]) if source == "corrected" else self.rules
        if source != "added" and rules:
            self.measured_under[sample.number] = rules
            if crossed := [words for guard in rules.guards if (words := self._crossing(sample, guard, rules))]:
                self.crossings[sample.number] = ", and ".join(crossed)
        if source == "told":
            self._stand_at(self.asked if self.rules.lands(self.asked, x) else x)
            self.renewable = -math.inf

    def _crossing(self, sample: Sample, guard: Guard, rules: Rules) -> str | None:
        """In words, how a reading is past a guard, unless Gaussian noise explains both it and its series' mean."""
        value, noise = sample.values.get(guard.signal), rules.signals[guard.signal]["noise_bound"]
        if value is None or guard.sign * value >= guard.sign * guard.level:
            return None
        limit = f"must be {guard.side.replace('_', ' ')} {_number(guard.level)}"
        words = f"{guard.signal} was {_number(value)} at {_shown(sample.x)}, and {limit}"
        if not is_gaussian(noise):
            return words
        for series in self._options(sample, guard.signal):
            if guard.sign * (Fraction(guard.level) - mean(series, guard.signal)) > gaussian_error(noise, series):
                return f"{words}; noise cannot explain {'that' if len(series) == 1 else 'the mean of its repeats'}"
        return None

    def _options(self, sample: Sample, name: str) -> Iterator[list[Sample]]:
        """What may stand for a reading: itself, and under Gaussian noise its series so far."""
        yield [sample]
        if not is_gaussian(self.rules.signals.get(name, {}).get("noise_bound")):
            return
        repeats = self.repeats.setdefault(name, Repeats(self.rules, name))
        for later in islice(self.samples.values(), repeats.seen, None):
            repeats.add(later)
        if len(series := repeats.up_to(sample.number)) > 1:
            yield series

    def judge(self, ask: Data) -> Finding:
        rules, now = self.rules, self._moment(ask)
        start = None if ask.get("start") is None else by_knob(ask["start"])
        here = self.position or nearest_in(rules.safe_boxes[0], start or by_knob(ask["x"]))
        fault = next(self._faults(ask, here, start, _window(ask.get("span"), now, now + rules.valid_for)), None)
        noises = {guard.signal: rules.signals[guard.signal]["noise_bound"] for guard in rules.guards}
        risks = {name: noise["risk"] for name, noise in noises.items() if is_gaussian(noise)}
        return Finding(ask["x"], fault, rules.learns, start not in (None, here), risks)

    def _ask(self, ask: Data) -> None:
        x, self.now = by_knob(ask["x"]), self._moment(ask)
        if x != self.asked or self.now > self.renewable:
            self.asked_since = self.now
        self.asked, self.renewable = x, _window(ask.get("span"), self.now + self.rules.valid_for)[1]
        if ask.get("start") is None:
            self.been = None
        elif self.been is not None:
            self.been += [by_knob(leg["x"]) for leg in ask["route"]]

    def _faults(self, ask: Data, here: Place, start: Place | None, span: Window) -> Iterator[str]:
        x, rules = by_knob(ask["x"]), self.rules
        if self.halted:
            yield "the readings had contradicted the assumptions"
        # Before format 4 there were no forecasts, and the certificate under the working values decided alone.
        by_rule = [guard for guard in rules.guards if is_learnt(rules.signals[guard.signal]["lipschitz"])]
        by_rule = by_rule if ask.get("forecasts") and ask["proof"] else []
        yield from self._estimate_faults(ask, by_rule)
        exempt = [guard for guard in by_rule if not rules.needs_certificate(guard.signal)]
        yield from self._box_faults(x, x, ask["proof"], span, exempt)
        if not rules.within_a_step(here if start is None or rules.within_a_step(here, start) else start, x):
            yield "it is further than max_step from where the rig was"
        if not rules.sweeps:
            return
        if start is None or not ask["route"] or by_knob(ask["route"][-1]["x"]) != x:
            yield "no route leads to it"
            return
        if start != here and not self._may_go_back(here, start, ask.get("fixed", ()), span):
            yield "its route does not start where the rig was"
        for number, leg in enumerate(ask["route"], 1):
            stop = by_knob(leg["x"])
            if not rules.within_a_step(start, stop):
                yield f"leg {number} of its route is longer than max_step"
            yield from (f"on leg {number} of its route, {f}" for f in self._box_faults(start, stop, leg["proof"], span))
            start = stop

    def _estimate_faults(self, ask: Data, guards: list[Guard]) -> Iterator[str]:
        stored = {(part["signal"], part["side"]): part.get("estimate") for part in ask["proof"]}
        for guard in guards:
            if (terms := stored.get(guard[:2])) is None:
                yield f"it has no estimate of {guard.signal}"
                continue
            forecast, nearest = ask["forecasts"].get(guard.signal), self.samples.get(terms["reading"])
            if fault := fault_of_estimate(self.rules, guard, by_knob(ask["x"]), terms, forecast, nearest):
                yield fault

    def _may_go_back(self, here: Place, start: Place, fixed: Collection[str], span: Window) -> bool:
        """Only from a setting that is not certified, and only to where the rig has been or to a safe point."""
        rules = self.rules
        free = [knob for knob in start if knob not in fixed]  # a fixed knob keeps its value on the way back
        visited = self.been is None or any(all(stop[knob] == start[knob] for knob in free) for stop in self.been)
        if not visited and not any(holds(box, start) for box in rules.safe_boxes):
            return False
        # A learning search keeps a distance of its own, and from off the grid the way onto it counts too.
        if rules.learns or not rules.on_grid(here) or any(rules.forbidden(here, here)):
            return True
        declared = any(holds(box, here) for box in rules.safe_boxes)
        return not declared and not all(self._any_proves(guard, here, here, span) for guard in rules.guards)

    def _box_faults(
        self, a: Place, b: Place, proof: list[Data], span: Window, exempt: Collection[Guard] = ()
    ) -> Iterator[str]:
        rules, cited = self.rules, {(part["signal"], part["side"]): part["reading"] for part in proof}
        yield from rules.forbidden(a, b)
        if not rules.on_grid(b):
            yield "it is not a multiple of the resolution"
        boxes = [box for box in rules.safe_boxes if holds(box, a, b)]
        for guard in rules.guards:
            if guard in exempt or any(self.declared.declares(guard, box) for box in boxes):
                continue
            index = cited.get(guard[:2], -1)
            sample = self.samples.get(index)
            if unfit := rules.unfit(guard.signal, self.learnt):
                yield unfit
            elif boxes and sample is None:
                if not self._any_proves(guard, a, b, span):
                    yield f"it was given as a safe point before the guard on {guard.signal} became stricter"
            elif sample is None or sample.values.get(guard.signal) is None or not rules.covers(sample.x):
                yield f"it cites no usable reading of {guard.signal}"
            elif not self._proves(sample, guard, a, b, span):
                side = guard.side.replace("_", " ")
                yield f"reading {index} does not prove that {guard.signal} is {side} {guard.level}"

    def _any_proves(self, guard: Guard, a: Place, b: Place, span: Window) -> bool:
        usable = (s for s in reversed(self.samples.values()) if s.values.get(guard.signal) is not None)
        return any(self.rules.covers(s.x) and self._proves(s, guard, a, b, span) for s in usable)

    def _proves(self, sample: Sample, guard: Guard, a: Place, b: Place, span: Window) -> bool:
        boxes = [box for box in self.rules.safe_boxes if self.declared.declares(guard, box)]
        for series in self._options(sample, guard.signal):
            declared = all(any(holds(box, member.x) for box in boxes) for member in series)
            if self.rules.proves(series, guard, (a, b), span, self.learnt, declared_safe=declared):
                return True
        return False
