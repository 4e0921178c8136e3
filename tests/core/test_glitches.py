"""A value that the result lists as an unused glitch proves no ask."""

import pytest
from rigs import line, row

from deltasafe import Limit

REPEATS = [8.01, 7.98, 8.02, 8.0, 7.99, 8.0, 8.01]


def after_repeats(heats):
    opt = line(Limit(at_most=10, lipschitz=1, noise_bound="learn"), 2, budget=26)
    for heat in heats:
        opt.add_reading(2, 2, {"T": heat})
    return opt.revised()


def witnesses(opt):
    return [proof.reading.index for proof in opt.explain().proofs]


@pytest.mark.parametrize("place", [5, 6, 7])
def test_a_glitch_proves_nothing(place):
    opt = after_repeats([*REPEATS[:place], 7.5, *REPEATS[place:]])
    for _ in range(6):
        x = opt.ask()
        assert row(opt.result(), "Glitches").startswith(f"T in reading {place}:")
        assert place not in witnesses(opt)
        opt.tell(x, x, {"T": 8 + (x - 2) / 100})
    assert any(reading.x != 2 for reading in opt.readings)


def test_an_open_ask_is_proven_afresh_when_its_witness_turns_out_a_glitch():
    opt = after_repeats(REPEATS)
    opt.add_reading(2.4, 2.4, {"T": 7.62})
    opt.ask()
    assert witnesses(opt) == [7]
    for heat in (8.0, 8.01, 7.99):
        opt.add_reading(2.4, 2.4, {"T": heat})
    assert row(opt.result(), "Glitches").startswith("T in reading 7:")
    assert "Ask again" in str(opt.explain())
    assert witnesses(opt) == []
    opt.ask()
    assert "should be safe" in str(opt.explain())
    assert 7 not in witnesses(opt)
