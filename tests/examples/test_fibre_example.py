import re
import runpy

import fibre
import numpy as np


def test_the_beam_is_walked_into_the_fibre_with_no_unsafe_leg(capsys):
    names = runpy.run_path(fibre.__file__, run_name="__main__")
    text = capsys.readouterr().out
    before, after = map(int, re.search(r"rose from (\d+)% to (\d+)%", text).groups())
    assert before < 50 < 85 < after
    assert re.search(r"Unsafe: 0 of \d+ measurements, and 0 of \d+ legs", text)
    assert names["rig"].position == names["tuner"].result().x


def test_the_slopes_from_physics_bound_the_coupling_closely():
    def coupling(point):
        return fibre.coupling(dict(zip(fibre.ARMS, point, strict=True)))

    points = np.random.default_rng(0).uniform(-0.6, 0.6, (2000, 4))
    for nudge, stated in zip(1e-6 * np.eye(4), fibre.SLOPES.values(), strict=True):
        assert 0.8 * stated < max(abs(coupling(point + nudge) - coupling(point)) for point in points) / 1e-6 < stated
