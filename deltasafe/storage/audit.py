"""A second opinion on a stored history. It deliberately shares no code with the core.

It works out for itself where the rig was and what time it was. A stored window of time is widened to what the other
events imply, so that a flattering one gains nothing.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from deltasafe.storage.audit_rules import Data, Guard, Place, Rules, Sample, Window, by_knob, holds, nearest_in


class Finding(NamedTuple):
    x: Any
    fault: str | None
    estimate: bool
    """It rests on learnt values, so it is no proof even without a fault."""
    went_back: bool
    """The rig stood on uncertified ground, and first had to go back by a way that is not covered."""


def audit(history: Iterable[Data]) -> Iterator[tuple[Any, str | None]]:
    """Each ask's setting, and what is wrong with its proof, judged only on what was known at the time."""
    return ((finding.x, finding.fault) for finding in findings(history))


def findings(history: Iterable[Data]) -> Iterator[Finding]:
    replay = _Replay()
    for event in history:
        if event["event"] == "ask":
            yield replay.judge(event)
        else:
            replay.note(event)


def verdict(history: Iterable[Data]) -> tuple[list[str], bool]:
    """The findings as sentences, and whether every ask passed."""
    events = list(history)
    found = list(findings(events))
    learns = any(Rules(event["arguments"]).learns for event in events if event["event"] == "problem")
    failing = "does NOT follow" if learns else "is NOT proven"
    lines = [f"Ask {i} ({_shown(ask.x)}) {failing}: {ask.fault}." for i, ask in enumerate(found) if ask.fault]
    passed, asks = len(found) - len(lines), f"{len(found)} ask{'s' * (len(found) != 1)}"
    passing = "followed from" if learns else "proven safe under"
    lines.append(f"{passed} of {asks} {passing} the assumptions in force when each was made.")
    if estimates := sum(ask.estimate for ask in found):
        lines.append(f"{estimates} of them rested on learnt values, which make an estimate and not a proof.")
    if went_back := [str(i) for i, ask in enumerate(found) if ask.went_back]:
        lines.append(
            f"Before ask{'s' * (len(went_back) > 1)} {', '.join(went_back)}, "
            "the rig stood on uncertified ground and had to go back the way "
            "that it came. That way is not covered."
        )
    return lines, passed == len(found)


def _shown(x: Any) -> str:
    return ", ".join(f"{knob} = {repr(value).removesuffix('.0')}" for knob, value in by_knob(x).items())


def _window(stored: list[float | None] | None, *moments: float) -> Window:
    first, last = stored or (None, None)
    return -math.inf if first is None else min(first, *moments), math.inf if last is None else max(last, *moments)


class _Replay:
    rules: Rules
    vouched: Rules
    """As they stood when the user last gave the safe points."""

    def __init__(self) -> None:
        self.samples: dict[int, Sample] = {}
        self.taken: dict[int, Window] = {}
        self.learnt: dict[str, Data] = {}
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
                self.vouched = self.rules if event["vouched"] else self.vouched
                self._restart(event["discard"])
            case "correction":
                self._restart([event["index"]])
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
        if not event["discarded"]:
            self.samples[event["index"]] = Sample(x, {**event["signals"], "objective": event["y"]}, taken)
        if source == "told":
            self._stand_at(self.asked if self.rules.lands(self.asked, x) else x)
            self.renewable = -math.inf

    def judge(self, ask: Data) -> Finding:
        x, rules = by_knob(ask["x"]), self.rules
        self.now = self._moment(ask)
        span = _window(ask.get("span"), self.now, self.now + rules.valid_for)
        start = None if ask.get("start") is None else by_knob(ask["start"])
        here = self.position or nearest_in(rules.safe_boxes[0], start or x)
        fault = next(self._faults(ask, here, start, span), None)
        if x != self.asked or self.now > self.renewable:
            self.asked_since = self.now
        self.asked, self.renewable = x, span[1]
        if start is None:
            self.been = None
        elif self.been is not None:
            self.been += [by_knob(leg["x"]) for leg in ask["route"]]
        return Finding(ask["x"], fault, rules.learns, start not in (None, here))

    def _faults(self, ask: Data, here: Place, start: Place | None, span: Window) -> Iterator[str]:
        x, rules = by_knob(ask["x"]), self.rules
        if self.halted:
            yield "the readings had contradicted the assumptions"
        yield from self._box_faults(x, x, ask["proof"], span)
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
        vouched = any(holds(box, here) for box in rules.safe_boxes)
        return not vouched and not all(self._any_proves(guard, here, here, span) for guard in rules.guards)

    def _box_faults(self, a: Place, b: Place, proof: list[Data], span: Window) -> Iterator[str]:
        rules, cited = self.rules, {(part["signal"], part["side"]): part["reading"] for part in proof}
        yield from rules.forbidden(a, b)
        if not rules.on_grid(b):
            yield "it is not a multiple of the resolution"
        boxes = [box for box in rules.safe_boxes if holds(box, a, b)]
        for guard in rules.guards:
            if any(self.vouched.vouches(guard, box) for box in boxes):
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
            elif not rules.proves(sample, guard, a, b, span, self.learnt):
                side = guard.side.replace("_", " ")
                yield f"reading {index} does not prove that {guard.signal} is {side} {guard.level}"

    def _any_proves(self, guard: Guard, a: Place, b: Place, span: Window) -> bool:
        rules = self.rules
        return any(rules.covers(s.x) and rules.proves(s, guard, a, b, span, self.learnt) for s in self.samples.values())
