"""Routes for a rig that does not sweep, where the rule for learnt steps has gone further than the working values reach.

Such a rig needs only its stops to be safe. So it goes by way of measured settings, in steps like those that it took.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deltasafe.core.motion import network
from deltasafe.core.motion.planner import Fixed
from deltasafe.core.motion.routes import Stops, stepped
from deltasafe.core.problem import distance
from deltasafe.core.problem.geometry import Point
from deltasafe.core.proof.evidence import Evidence


def route(evidence: Evidence, start: Point, end: Point, held: Fixed, passes: Callable[[Point], bool]) -> Stops | None:
    """The fewest stops to the end. Each `passes` the gate, and each leg is within a trust radius and `max_step`."""
    if evidence.radii is None or not passes(end):
        return None
    holds = (evidence.aims[:, list(held)] == list(held.values())).all(axis=1)
    rows = np.flatnonzero(holds)[-network.NEWEST :]
    nodes = np.vstack([start, end, evidence.aims[rows]])
    radii = np.concatenate([[0.0, 0.0], evidence.radii[rows].min(axis=1)])
    # A stop is a setting that was asked for, but its radius counts from where the rig was read back.
    centres = np.vstack([start, end, evidence.x[rows]])
    covers = distance.stride(evidence.problem, centres[:, None], nodes) <= radii[:, None]
    links = covers | covers.T
    # A leg may begin or end at a setting that was measured, and then has that reading's radius.
    for place in (0, 1):
        links[place] = links[:, place] = links[(nodes == nodes[place]).all(axis=1)].any(axis=0)

    while places := _shortest(links):
        stops = [tuple(nodes[place].tolist()) for place in places]
        refused = [
            place for place, stop in zip(places[:-1], stops, strict=False) if not _is_stop(evidence, stop, passes)
        ]
        if not refused:
            stops = stepped(evidence.problem, start, stops)
            return stops if all(map(passes, stops)) else None
        links[:, refused] = False
    return None


def _is_stop(evidence: Evidence, point: Point, passes: Callable[[Point], bool]) -> bool:
    return evidence.problem.takes(point) and passes(point)


def _shortest(links: network.Mask) -> list[int]:
    """The nodes after node 0 on a shortest way to node 1. Empty if there is none."""
    parents, place = network.search(links, np.arange(len(links)) == 1)
    places = []
    while place:
        places.append(place)
        place = int(parents[place])
    return places[::-1]
