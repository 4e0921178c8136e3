"""A read-back outside the bounds proves nothing, and the search learns from it."""

import collections
import random

import numpy as np
import pytest
from rigs import optimizer, tuner

from deltasafe import DeltaSafeWarning

pytestmark = pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
MISSES = {
    "offset": lambda x, rng: x + 0.001,
    "single precision": lambda x, rng: float(np.float32(x)),
    "jitter": lambda x, rng: x + rng.uniform(-0.01, 0.01),
    "gain": lambda x, rng: x * 1.002,
}


@pytest.mark.parametrize("miss", MISSES.values(), ids=MISSES)
@pytest.mark.parametrize("kind", ["guided", "paper", "tuner"])
def test_no_setting_whose_reading_is_useless_is_asked_for_more_than_twice(kind, miss):
    top, rng, useless = 9.1, random.Random(0), collections.Counter()
    assert np.float32(top) > np.float64(top)
    square = {
        "bounds": {"a": (0, top), "b": (0, top)},
        "safe_points": [{"a": 4, "b": 4}],
        "lipschitz": {"a": 1, "b": 1},
    }
    opt = tuner(**square, budget=25) if kind == "tuner" else optimizer(bounds=(0, top), strategy=kind, budget=40)
    while not opt.done:
        x = opt.ask()
        back = {name: miss(value, rng) for name, value in x.items()} if kind == "tuner" else miss(x, rng)
        values = list(back.values()) if kind == "tuner" else [back]
        useless[str(x)] += not 0 <= min(values) <= max(values) <= top
        opt.tell(back, 3 + 0.5 * sum(values) + rng.uniform(-0.1, 0.1))
    assert max(useless.values()) <= 2
    assert useless.total() <= 5
    assert min(np.ravel(list(opt.result().x.values()) if kind == "tuner" else opt.result().x)) > 8.5


def test_a_start_that_reads_back_outside_stops_at_once_and_names_the_cause():
    opt = optimizer(safe_points=[0])
    with pytest.warns(DeltaSafeWarning, match="The cause is the read-back"):
        opt.tell(opt.ask() - 0.001, 3)
    assert opt.result().stop_reason == "stuck"
    assert "read back outside the bounds" in str(opt.result())
    assert opt.revised(tolerance=0.001).ask() > 0


def test_a_wild_read_back_costs_its_setting_only_the_second_time():
    opt = optimizer()
    for _ in range(2):
        assert opt.ask() == 4
        opt.tell(40, 3)
    assert opt.done
