import pytest
from rigs import drive, optimizer

from deltasafe.core.problem.knob import Knob


def test_both_ends_are_reached_and_no_ask_has_a_float_tail(strategy):
    for direction, slope, end in (("maximize", 1, 0.7), ("maximize", -1, 0.1), ("minimize", 1, 0.1)):
        threshold = -1 if direction == "maximize" else 1
        given = {"bounds": (0.1, 0.7), "safe_points": [0.3], "noise_bound": 0, "threshold": threshold}
        opt = optimizer(**given, resolution=0.1, strategy=strategy, direction=direction)
        assert set(drive(opt, lambda x, slope=slope: slope * x)) <= {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7}
        assert opt.result().x == end


@pytest.mark.parametrize(
    ("step", "x", "floor", "ceil"),
    [
        (0.1, 8.31, 8.3, 8.4),
        (0.1, 0.1 + 0.2, 0.3, 0.4),
        (0.1, -0.3, -0.3, -0.3),
        (3 * 0.1, 0.7, 0.6, 0.9),
        (1 / 3, 1.0, 1.0, 1.0),
        (5 / 4095, 4.9999, 5 * 4094 / 4095, 5.0),
        (2.5e-12, 8e-12, 7.5e-12, 1e-11),
        (250e3, 2.4001e9, 2.4e9, 2.40025e9),
    ],
)
def test_a_step_is_taken_as_it_was_meant(step, x, floor, ceil):
    knob = Knob("x", -1e10, 1e10, step)
    assert (knob.floor(x), knob.ceil(x)) == (floor, ceil)


def test_a_step_wider_than_any_reading_certifies_is_named(strategy):
    opt = optimizer(resolution=2, strategy=strategy)
    assert set(drive(opt, lambda x: 1.5)) == {4}
    assert opt.result().stop_reason == "stuck"
    text = " ".join(str(opt.result()).split())
    assert "of at least 2.25 there; the best there was 1.5" in text
    assert "resolution (2) is wider than any reading certified" in text
