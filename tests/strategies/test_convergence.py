"""On random smooth rigs, a search that says "converged" has nothing much better next to it."""

import itertools

import numpy as np
import pytest

from deltasafe import Limit, SafeOptimizer, SafeTuner

NEAR = 0.1  # of a knob's range


class SmoothRig:
    """A bowl to climb and a curved load, on knobs from 0 to 1. The top may lie past the limit or the bounds."""

    def __init__(self, seed, knobs, *, learns, stepped, noisy, fails):
        self.rng = rng = np.random.default_rng([seed, knobs, learns, stepped, noisy, fails])
        self.names, self.learns, self.fails = list("abc"[:knobs]), learns, fails
        self.noise = 0.005 if noisy else 0.0
        self.resolution = float(rng.choice([0.002, 0.01, 0.05])) if stepped else None
        self.start, self.top = rng.integers(2, 9, knobs) / 10, rng.uniform(-0.1, 1.1, knobs)
        self.mixing = np.eye(knobs) + rng.uniform(-0.3, 0.3, (knobs, knobs))
        self.slopes, self.bend, self.limit = rng.uniform(-1, 1, knobs), rng.uniform(0, 0.5), rng.uniform(0.2, 0.6)

    def value(self, x):
        return -np.square((x - self.top) @ self.mixing).sum(axis=-1)

    def load(self, x):
        return (x - self.start) @ self.slopes + self.bend * np.square(x - self.start).sum(axis=-1)

    def setting(self, values):
        return dict(zip(self.names, values, strict=True)) if self.names[1:] else values[0]

    def vector(self, x):
        return np.array([x[name] for name in self.names] if self.names[1:] else [x])

    def tune(self, budget):
        knobs, stated = len(self.names), {"lipschitz": "learn", "noise_bound": "learn"}
        if not self.learns:
            stated = {"lipschitz": self.setting(abs(self.slopes) + 2 * self.bend), "noise_bound": self.noise + 1e-12}
        opt = (SafeTuner if knobs > 1 else SafeOptimizer)(
            bounds=self.setting([(0, 1)] * knobs),
            safe_points=[self.setting(self.start)],
            limits={"load": Limit(at_most=self.limit, **stated)},
            resolution=self.resolution and self.setting([self.resolution] * knobs),
            budget=budget,
        )
        while not opt.done:
            x = self.vector(asked := opt.ask())
            assert self.load(x) <= self.limit
            if self.fails and self.rng.random() < 0.1:
                opt.tell_failed("timeout", give_up=asked != self.setting(self.start) and self.rng.random() < 0.5)
                continue
            errors = self.rng.uniform(-self.noise, self.noise, 2)
            opt.tell(asked, self.value(x) + errors[0], {"load": self.load(x) + errors[1]})
        return opt.result()

    def gain_nearby(self, x):
        """How much better a setting near x is, of those on the grid that the noise leaves room for."""
        others = np.clip(x + self.rng.uniform(-NEAR, NEAR, (4000, len(x))), 0, 1)
        if self.resolution:
            others = np.round(others / self.resolution) * self.resolution
        is_safe = self.load(others) <= self.limit - 4 * self.noise
        return self.value(others[is_safe]).max() - self.value(x)


KINDS = [dict(zip(("stepped", "noisy", "fails"), on, strict=True)) for on in itertools.product((0, 1), repeat=3)]


@pytest.mark.parametrize(
    ("knobs", "learns", "kinds"),
    [
        (1, False, KINDS),
        (1, True, KINDS[::2]),
        (2, False, [KINDS[1], KINDS[6]]),
        (2, True, [KINDS[2], KINDS[5]]),
        (3, False, [KINDS[2], KINDS[5]]),
        (3, True, [KINDS[1]]),
    ],
)
def test_a_search_that_has_converged_is_near_a_local_optimum(knobs, learns, kinds):
    """The slower a search is, the fewer kinds of rig it is given."""
    gains = []
    for kind in kinds:
        rig = SmoothRig(0, knobs, learns=learns, **kind)
        if (result := rig.tune(budget=40)).stop_reason == "converged":
            gains.append(rig.gain_nearby(rig.vector(result.x)))
    assert len(gains) >= len(kinds) / 2
    assert max(gains) < 0.01
