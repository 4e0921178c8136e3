import itertools
import re

import numpy as np
import pid


def test_the_gains_are_tuned_and_the_limit_is_never_crossed(folder, capsys):
    pid.main()
    text = capsys.readouterr().out
    before, after = map(float, re.findall(r"tracking error ([\d.]+)", text))
    assert after < 0.4 * before
    assert "deltasafe crossed the limit in 0 of" in text
    assert float(re.search(r"random search crossed it in ([\d.]+)", text)[1]) > 15
    assert (folder / "pid.png").stat().st_size > 10_000


def test_the_slopes_bound_the_plant_at_its_corners_and_at_random_gains():
    low, high = np.array(list(pid.BOUNDS.values())).T
    nudges = 1e-5 * np.eye(3)
    points = [*itertools.product(*zip(low, high, strict=True)), *np.random.default_rng(0).uniform(low, high, (40, 3))]

    def judged(point):
        return np.array(pid.judge(pid.step_response(dict(zip(pid.BOUNDS, point, strict=True)))))

    steepest = np.max([abs([judged(point + nudge) for nudge in nudges] - judged(point)) / 1e-5 for point in points], 0)
    stated = np.transpose([list(pid.ERROR_SLOPES.values()), list(pid.OVERSHOOT_SLOPES.values())])
    assert (steepest < stated).all()
    assert (steepest > stated / 2).all()
    error, overshoot = pid.steepest(3)
    assert all(0 < error[k] < pid.ERROR_SLOPES[k] and 0 < overshoot[k] < pid.OVERSHOOT_SLOPES[k] for k in pid.BOUNDS)
