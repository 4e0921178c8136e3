"""`deltasafe run --move`: taking the rig along a route with the user's program, one stop at a time."""

from __future__ import annotations

import math
from argparse import Namespace
from itertools import pairwise
from typing import Any

from deltasafe.cli import console, hints, programs
from deltasafe.cli.console import say
from deltasafe.cli.programs import Template
from deltasafe.core.errors import StorageError, UnprovenError
from deltasafe.core.machine.state import State
from deltasafe.core.message import Call
from deltasafe.core.problem.definition import Setting
from deltasafe.core.problem.geometry import Point
from deltasafe.search import travel
from deltasafe.search.base import note_move, seconds, state_of
from deltasafe.storage.run import Run
from deltasafe.text import words


class Mover:
    """Each stop is stored once it is reached, so that a later route starts from where the rig really is."""

    def __init__(self, search: Run[Any, Any], program: Template, timeout: float, args: Namespace) -> None:
        self._search, self._program, self._timeout, self._args = search, program, timeout, args
        self._warned_of_jumps = False

    def return_to_start(self) -> None:
        """An open ask may mean that a leg was cut short. The way back to its start lies within that leg's box."""
        state = state_of(self._search)
        if state.open_ask and state.problem.takes(state.position):
            self._move(state, state.position, state.position)

    def go(self, end: Setting | None = None) -> Point:
        """Move the rig to the open ask, to `end`, or after an alarm back to a safe point. Returns where it is."""
        state, now = state_of(self._search), seconds(None)
        move = travel.way(state, None, end, now)
        if not move.certified and not (move.kind is travel.Kind.JUMP and self._warned_of_jumps):
            say(f"deltasafe: warning: {hints.for_shell(move.warning, self._args)}")
        self._warned_of_jumps |= move.kind is travel.Kind.JUMP
        expires = math.inf  # a retreat has no proof that could expire
        if state.problem.drifts and state.stop_reason != "violation":
            expires = state.expires or now + state.problem.valid_for
        way = [state.position, *move.stops]
        for start, stop in pairwise(way):
            self._move(state, start, stop)
            if seconds(None) > expires:
                raise UnprovenError(
                    f"The route expired on the way, so the rig stays at {words.point(state.problem, stop)}. Allow for "
                    f"the time that moves take: {hints.command('revise', self._args, '--valid-for', 'SECONDS')}."
                )
        return way[-1]

    def _move(self, state: State, start: Point, stop: Point) -> None:
        here, there = words.point(state.problem, start), words.point(state.problem, stop)
        between = f"The rig may be anywhere between {here} and {there}"
        say(f"Moving to {there}.")
        try:
            with console.doing(f"moving to {there}", patience=10):
                _, fault = programs.execute(self._program.filled(state.problem.naming.setting(stop)), self._timeout)
        except KeyboardInterrupt:
            say(f"{between}.")
            raise
        if fault:
            if state.stop_reason:
                rest = hints.for_shell(Call("retreat" if state.stop_reason == "violation" else "route"), self._args)
                remedy = f"Put it back at the first, and {rest} prints the rest of the way."
            else:
                remedy = "The same command goes on from the first; if you put the rig elsewhere, add --start X."
            raise UnprovenError(f"The move failed ({fault}). {between}. {remedy}")
        try:
            note_move(self._search, stop)
        except StorageError as error:
            if state.stop_reason != "violation":
                raise
            say(f"deltasafe: warning: This stop is not stored, and the retreat goes on. {error}")
