import re

import attrs
import pytest
from rigs import ROOT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import Done, ExpandingLeft
from deltasafe.core.machine.phases import TRANSITIONS


def walk(opt):
    assert all(a.target == b.source for a, b in zip(opt.transitions, opt.transitions[1:], strict=False))
    return " ".join(str(phase) for phase in [opt.transitions[0].source, *(t.target for t in opt.transitions)])


@pytest.mark.parametrize("budget", [None, 150])
def test_both_strategies_go_through_the_phases_in_order(strategy, budget):
    opt, measure = optimizer(strategy=strategy, safe_points=[4, 8], budget=budget), noisy(hill)
    assert (opt.phase, opt.transitions) == (ExpandingLeft(), ())
    while not opt.done:
        assert str(opt.phase) != "Merging"
        drive(opt, measure, steps=1)
    assert re.fullmatch("(ExpandingLeft ExpandingRight )+Merging Maximizing Done", walk(opt))
    assert opt.phase == Done("budget" if len(opt.readings) == budget else "converged")


def test_several_knobs_expand_and_then_maximize():
    opt = tuner()
    drive(opt, noisy(bowl))
    assert walk(opt) == "Expanding Maximizing Done"


def test_the_budget_ends_any_phase():
    opt = optimizer(budget=1)
    drive(opt, hill)
    assert (walk(opt), opt.phase.reason) == ("ExpandingLeft Done", "budget")
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        opt.phase.reason = "converged"


def test_the_diagram_in_the_docs_is_the_table():
    drawn = re.findall(r"^ +(\w+) --> (\w+)", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.M)
    assert sorted(drawn) == sorted((a.__name__, b.__name__) for a, targets in TRANSITIONS.items() for b in targets)
