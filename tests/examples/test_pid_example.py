import ast
import re

import numpy as np
import pytest

pytest.importorskip("control", reason="needs the frameworks extra")

import control
import pid


def test_the_gains_are_tuned_on_true_slopes_and_the_limit_is_never_crossed(folder, capsys):
    pid.main()
    text = capsys.readouterr().out
    assert "deltasafe crossed the limit in 0 of" in text
    assert float(re.search(r"random search crossed it in ([\d.]+)", text)[1]) > 15
    assert (folder / "pid.png").stat().st_size > 10_000

    stated = ast.literal_eval(re.search(r"has Slopes\((.*)\)\.", text)[1])
    points = np.random.default_rng(0).uniform(*np.transpose(list(pid.BOUNDS.values())), (2000, 3))
    settings = [dict(zip(pid.BOUNDS, point, strict=True)) for point in points]
    safe = [(x, peak) for x in settings if (peak := pid.modelled_overshoot(x)) < pid.MAX_OVERSHOOT]
    for name, (low, high) in stated.items():
        seen = [(pid.modelled_overshoot(x | {name: x[name] + 1e-6}) - peak) / 1e-6 for x, peak in safe]
        assert low <= min(seen) <= max(seen) <= high
        assert high - low < 2.5 * np.ptp(seen)

    before, after = map(float, re.findall(r"tracking error ([\d.]+)", text))
    assert after < 0.4 * before


def test_the_loop_that_is_closed_by_hand_agrees_with_python_control():
    z = control.tf([1, 0], [1], pid.STEP)
    controller = 1.2 + 0.3 * pid.STEP * z / (z - 1) + 0.8 * (z - 1) / (pid.STEP * z)
    expected = control.forced_response(control.feedback(controller * pid.PLANT), pid.TIMES, np.ones(len(pid.TIMES)))
    assert pid.step_response({"kp": 1.2, "ki": 0.3, "kd": 0.8}) == pytest.approx(expected.outputs, abs=1e-8)
