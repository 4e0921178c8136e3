import math

import pytest
from rigs import HEAT, optimizer

from deltasafe.storage.audit import audit


def history():
    opt = optimizer(strategy="paper", limits=HEAT)
    opt.add_reading(4, 2.25, {"heat": 10})
    assert opt.ask() == 2
    return [event for event in opt.to_dict()["history"] if event["event"] != "phase"]


def test_an_ask_exactly_on_the_border_is_proven():
    assert list(audit(history())) == [(2, None)]


@pytest.mark.parametrize(
    ("place", "change", "fault"),
    [
        (2, {"x": math.nextafter(2, 0)}, "reading 0 does not prove that objective is at least 0.0"),
        (2, {"x": -1}, "it lies outside the bounds"),
        (2, {"proof": []}, "it cites no usable reading of objective"),
        (1, {"signals": {"heat": 22}}, "reading 0 does not prove that heat is at most 30.0"),
        (1, {"signals": {}}, "it cites no usable reading of heat"),
        (1, {"discarded": True}, "it cites no usable reading of objective"),
        (1, {"x": 10.5, "y": 99}, "it cites no usable reading of objective"),
    ],
)
def test_a_flawed_proof_is_found(place, change, fault):
    events = history()
    events[place] |= change
    assert [found for _, found in audit(events)] == [fault]


def test_only_what_was_known_at_the_time_counts():
    problem, reading, ask = history()
    discard = problem | {"discard": [0]}
    verdicts = audit([problem, ask, reading, ask, discard, ask])
    assert [fault is None for _, fault in verdicts] == [False, True, False]
