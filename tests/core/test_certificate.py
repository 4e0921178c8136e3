import math
from fractions import Fraction

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rigs import HEAT, drive, hill, optimizer, tuner

from deltasafe import DeltaSafeError, DeltaSafeWarning, InputError, Maximizing
from deltasafe.core.machine.phases import ExpandingLeft
from deltasafe.core.problem.assumptions import Assumptions
from deltasafe.core.strategy import Plan
from deltasafe.strategies.guided import Guided


def propose(monkeypatch, *point, kind=Guided):
    monkeypatch.setattr(kind, "plan", lambda self, view, memory: Plan(point, view.phase, {}))


def tell_despite_a_fault(opt, *reading):
    with pytest.warns(DeltaSafeWarning, match="The reading is kept, but the strategy failed"):
        opt.tell(*reading)


@pytest.mark.parametrize("x", [math.nextafter(6, 7), math.nextafter(2, 1), 11, -1, math.nan, math.inf])
def test_a_hostile_strategy_gets_no_uncertified_ask_out_and_costs_no_reading(monkeypatch, x):
    opt = optimizer()
    assert opt.ask() == 4
    propose(monkeypatch, x)
    tell_despite_a_fault(opt, 4, 2.25)
    with pytest.raises(DeltaSafeError, match="not certified"):
        opt.ask()
    assert [reading.y for reading in opt.readings] == [2.25]
    propose(monkeypatch, 6.0)
    assert opt.ask() == 6


@pytest.mark.parametrize(
    ("options", "x"), [({"resolution": 0.5}, 4.25), ({"limits": HEAT}, 5), ({"bounds": (0, 5)}, 5.5)]
)
def test_the_grid_every_limit_and_the_bounds_are_part_of_the_certificate(monkeypatch, options, x):
    opt = optimizer(**options)
    opt.ask()
    propose(monkeypatch, x)
    tell_despite_a_fault(opt, 4, 2.25, {"heat": 28} if "limits" in options else None)
    with pytest.raises(DeltaSafeError, match="not certified"):
        opt.ask()


def test_with_several_knobs_the_distances_add_up(monkeypatch):
    opt = tuner()
    x = opt.ask()
    propose(monkeypatch, 5.5, 0.55)
    tell_despite_a_fault(opt, x, 2.25)
    with pytest.raises(DeltaSafeError, match="not certified"):
        opt.ask()
    assert opt.result().is_safe({"a": 5.5, "b": 0.4})
    assert opt.result().is_safe({"a": 4, "b": 0.55})


def test_a_hostile_recommendation_is_replaced(monkeypatch):
    opt = optimizer()
    opt.tell(opt.ask(), 2.25)
    monkeypatch.setattr(Guided, "recommend", lambda self, view: ((9.0,), 100.0))
    assert (opt.result().x, opt.result().y) == (4, 2.25)


def test_a_strategy_cannot_alter_the_readings_or_go_back_a_phase(monkeypatch):
    opt = optimizer()
    opt.ask()
    monkeypatch.setattr(Guided, "plan", lambda self, view, memory: view.evidence.values.fill(99))
    tell_despite_a_fault(opt, 4, 2.25)
    with pytest.raises(ValueError, match="read-only"):
        opt.ask()
    monkeypatch.setattr(Guided, "plan", lambda self, view, memory: Plan((4,), Maximizing(), {}))
    opt.ask()
    monkeypatch.setattr(Guided, "plan", lambda self, view, memory: Plan((4,), ExpandingLeft(), {}))
    tell_despite_a_fault(opt, 4, 2.25)
    with pytest.raises(DeltaSafeError, match="Maximizing cannot be followed by ExpandingLeft"):
        opt.ask()


def test_explain_names_the_proof_of_each_guard(monkeypatch):
    opt = optimizer(limits=HEAT)
    with pytest.raises(InputError, match="no ask is open"):
        opt.explain()
    opt.ask()
    assert str(opt.explain()) == "x = 4 is safe: you gave it as a safe point."
    propose(monkeypatch, 5.0)
    opt.tell(4, 2.25, {"heat": 20})
    opt.ask()
    proofs = [(p.signal, p.side, p.level, p.reading.index, p.margin) for p in opt.explain().proofs]
    assert proofs == [("objective", "at_least", 0, 0, 1), ("heat", "at_most", 30, 0, 5.5)]
    assert "heat cannot read above 30 there, with a margin of 5.5" in str(opt.explain())


def test_guards_may_be_proven_by_different_readings():
    opt = optimizer(limits=HEAT)
    opt.add_reading(7, 2.25)
    assert opt.result().safe_intervals == ((4, 4),)
    opt.add_reading(9, None, {"heat": 21.5})
    assert opt.result().safe_intervals == ((4, 4), (7, 9))


def test_the_certified_set_ends_on_the_last_certified_float(monkeypatch, unrounded):
    opt = optimizer(lipschitz=1.1, noise_bound=0.1, threshold=0.3)
    drive(opt, hill, steps=1)
    ((low, high),) = opt.result().safe_intervals
    for end, outward in ((low, -math.inf), (high, math.inf)):
        propose(monkeypatch, end)
        assert opt.revised().ask() == end
        propose(monkeypatch, math.nextafter(end, outward))
        with pytest.raises(DeltaSafeError, match="not certified"):
            opt.revised().ask()


FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(FLOATS.map(abs), FLOATS, FLOATS, FLOATS), min_size=1, max_size=5))
@example([(0.1, 5e-324, -1.7e308, 1.7e308), (3.0, 0.3, 0.1, 0.5)])
def test_the_distance_to_the_furthest_corner_is_exact_for_any_floats(knobs):
    exact = [[Fraction(value) for value in knob] for knob in knobs]
    expected = sum(slope * max(abs(a - p), abs(b - p)) for slope, p, a, b in exact)
    slopes, *points = zip(*knobs, strict=True)
    assert Assumptions(slopes, 0).exact_fall(1, *points) == expected
