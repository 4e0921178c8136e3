"""The phases, which say how far the strategy has come, and the order in which they may follow each other.

A search is always in exactly one phase, and changes it only along TRANSITIONS. Nothing leads back from Done, because a
revision starts the phases again. Done → Done is a contradiction that is found after the end. Which calls are legal
does not depend on the other phases: `protocol` has those rules.
"""

from __future__ import annotations

from attrs import frozen

from deltasafe.core.errors import DeltaSafeError

STOP_REASONS = ("converged", "budget", "goal", "stuck", "failures", "violation")


@frozen
class Phase:
    """The base of all phases."""

    def __str__(self) -> str:
        return type(self).__name__


@frozen
class Surveying(Phase):
    """Repeating a safe point, to learn the noise."""


@frozen
class ExpandingLeft(Phase):
    """Measuring at a left border, to certify lower settings."""


@frozen
class ExpandingRight(Phase):
    """Measuring at a right border, to certify higher settings."""


@frozen
class Merging(Phase):
    """Joining regions that meet. It needs no measurement, so it shows only in `transitions`."""


@frozen
class Expanding(Phase):
    """Several knobs: measuring to certify further settings."""


@frozen
class Maximizing(Phase):
    """Looking for the best setting anywhere in the certified set, which can still grow."""


@frozen
class Done(Phase):
    """The search has ended. `reason` is the result's `stop_reason`."""

    reason: str = "converged"


@frozen
class Transition:
    source: Phase
    target: Phase


# The first target of each row is the way forward.
TRANSITIONS: dict[type[Phase], tuple[type[Phase], ...]] = {
    Surveying: (ExpandingLeft, Expanding, Done),
    ExpandingLeft: (ExpandingRight, Done),
    ExpandingRight: (Merging, ExpandingLeft, Done),
    Merging: (Maximizing, Done),
    Expanding: (Maximizing, Done),
    Maximizing: (Done,),
    Done: (Done,),
}


def check(current: Phase, transition: Transition) -> None:
    if transition.source != current or type(transition.target) not in TRANSITIONS[type(current)]:
        raise DeltaSafeError(f"The phase {current} cannot be followed by {transition.target}.")


def path(source: Phase, target: Phase) -> list[Transition]:
    """The legal steps from one phase to another, through any that lie between."""
    steps: list[Transition] = []
    here = source
    while here != target:
        onward = TRANSITIONS[type(here)]
        if type(target) not in onward and onward[0] is Done:
            raise DeltaSafeError(f"The phase {source} cannot be followed by {target}.")
        steps.append(Transition(here, target if type(target) in onward else onward[0]()))
        here = steps[-1].target
    return steps
