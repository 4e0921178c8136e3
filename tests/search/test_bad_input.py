"""Each refusal names its cause, and changes nothing."""

import re
from math import inf, nan

import numpy as np
import pytest
from rigs import HEAT, optimizer, tuner

from deltasafe import InputError, Limit, Paper, export_csv, gaussian_noise_bound, open_run

NOT_NUMBERS = [
    (nan, "finite"),
    (-inf, "finite"),
    (10**400, "finite"),
    (9.9e37, "overload"),
    (np.float32(-9.9e37), "overload"),
    ("1.5", "not text"),
    (True, "not a bool"),
    (np.True_, "one real number"),
    (1j, "a number"),
    (np.array([1.0, 2.0]), "one real number"),
    (np.ma.masked_array([1.0], [True]), "one real number"),
]


@pytest.mark.parametrize(("bad", "cause"), NOT_NUMBERS, ids=range(len(NOT_NUMBERS)))
def test_every_number_is_checked(bad, cause):
    for name in ("lipschitz", "noise_bound", "threshold", "budget", "accuracy", "resolution"):
        with pytest.raises(InputError, match=f"^{name} must be .*{cause}"):
            optimizer(**{name: bad})
    opt = optimizer(limits=HEAT)
    opt.ask()
    before = opt.to_dict()
    for call in (opt.tell, opt.add_reading, lambda x, y, signals: opt.tell_failed(x=x, y=y, signals=signals)):
        for name, given in (("x", (bad, 1, 1)), ("y", (4, bad, 1)), (r"signals\['heat'\]", (4, 1, bad))):
            with pytest.raises(InputError, match=f"^{name} must be .*{cause}"):
                call(*given[:2], {"heat": given[2]})
    assert opt.to_dict() == before


CASES = [
    (lambda: optimizer(bounds=(10, 0)), "bounds must be a (low, high) pair with low below high; got (10, 0)"),
    (lambda: optimizer(bounds=(4, 4)), "bounds must be"),
    (lambda: optimizer(bounds=(0, 1, 9)), "bounds must be"),
    (lambda: optimizer(bounds=5), "bounds must be"),
    (lambda: optimizer(bounds=(0, inf)), "bounds must be a finite"),
    (lambda: optimizer(bounds={"a": (0, 1)}), "SafeTuner"),
    (lambda: optimizer(safe_points=[]), "safe_points must be a list of one or more"),
    (lambda: optimizer(safe_points=4), "such as [5.0]; got 4"),
    (lambda: optimizer(safe_points=[4, 11]), "safe_points[1] must be within the bounds (0.0, 10.0); got 11"),
    (lambda: optimizer(safe_points=[4.04], resolution=0.1), "multiple of the resolution 0.1, such as 4; got 4.04"),
    (lambda: optimizer(lipschitz=0), "lipschitz must be greater than 0"),
    (lambda: optimizer(noise_bound=-1), "noise_bound must be 0 or more"),
    (lambda: optimizer(threshold=None), "threshold is required unless limits"),
    (lambda: optimizer(budget=0), "budget must be a whole number, 1 or more"),
    (lambda: optimizer(budget=2.5), "budget must be a whole number"),
    (lambda: optimizer(strategy="best"), "strategy must be 'guided', 'paper'"),
    (lambda: optimizer(direction="max"), "direction must be 'maximize' or 'minimize'"),
    (lambda: optimizer(resolution=1e-20), "resolution must be at least"),
    (lambda: optimizer(limits=[1]), "limits must be a dict"),
    (lambda: optimizer(limits={"heat": 80}), "limits['heat'] must be a Limit"),
    (lambda: optimizer(limits={"objective": HEAT["heat"]}), "other than 'objective'"),
    (lambda: optimizer(limits={"": HEAT["heat"]}), "name in limits must be printable"),
    (lambda: Limit(lipschitz=1, noise_bound=0), "at_least, at_most or both"),
    (lambda: Limit(lipschitz=-1, noise_bound=0, at_most=1), "Limit's lipschitz must be 0 or more"),
    (lambda: Limit(lipschitz=1, noise_bound=0, at_least=2, at_most=1), "at_most must exceed at_least"),
    (lambda: Limit(lipschitz=1, noise_bound=1, at_least=0, at_most=1), "by twice the noise_bound"),
    (lambda: Paper(repeats=0), "repeats must be"),
    (lambda: Paper(spread=2), "spread must be between 0 and 1"),
    (lambda: tuner(budget=None), "budget is required"),
    (lambda: tuner(lipschitz=1), "lipschitz must be a dict with a slope for each knob, because knobs have different"),
    (lambda: tuner(limits=HEAT), "limits['heat'].lipschitz must be a dict"),
    (lambda: tuner(lipschitz={"a": 1}), "lipschitz lacks the knob 'b'"),
    (lambda: tuner(safe_points=[{"a": 4, "bb": 0}]), "unknown knob 'bb'; the knobs are: 'b', 'a'. Did you mean 'b'?"),
    (lambda: tuner(safe_points={"a": 4, "b": 0}), "safe_points must be a list"),
    (lambda: tuner(resolution=0.1), "resolution must be a dict"),
    (lambda: tuner(resolution={"c": 1}), "resolution has the unknown knob 'c'"),
    (lambda: tuner(bounds={f"k{i}": (0, 1) for i in range(33)}), "33 knobs, and at most 32"),
    (lambda: tuner().add_reading({"a": 1}, 1), "x lacks the knob 'b'"),
    (lambda: tuner().revised(bounds={"a": (0, 9)}), "bounds lacks the knob 'b'"),
    (lambda: tuner().revised(strategy="paper"), "unknown argument 'strategy'"),
    (lambda: optimizer().revised(lipshitz=2), "Did you mean 'lipschitz'?"),
    (lambda: optimizer().revised(discard=[0]), "discard must be below 0, the number of readings"),
    (lambda: optimizer().revised(discard=3), "discard must be a list"),
    (lambda: optimizer().revised(bounds=(5, 9)), "safe_points[0] must be within the bounds"),
    (lambda: optimizer().tell(4, 1), "no ask is open"),
    (lambda: optimizer().tell_failed(4.0), "reason must be text"),
    (lambda: optimizer().add_reading(4, None), "y must be a number"),
    (lambda: optimizer().add_reading(4, 1, {"heat": 1}), "unknown signal 'heat'"),
    (lambda: optimizer(limits=HEAT).tell(4, 1), "signals lacks the signal 'heat'"),
    (lambda: optimizer().result().ruled_out(-1), "margin must be 0 or more"),
    (lambda: optimizer().result().minorant("4"), "x must be a finite number"),
    (lambda: gaussian_noise_bound(1, budget=10, risk=1), "risk must be a probability"),
    (lambda: open_run(None), "path must be a file's name"),
    (lambda: open_run("run.db", {}), "opt must be a SafeOptimizer"),
    (lambda: export_csv("out.csv", optimizer()), "opt must be a SafeOptimizer"),
]


@pytest.mark.parametrize(("call", "cause"), CASES, ids=[cause[:40] for _, cause in CASES])
def test_the_error_names_the_cause(call, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        call()


@pytest.mark.parametrize("ranges", [(0, 7), {"a": (0, 7), "b": 1}])
def test_a_range_of_slopes_that_is_not_wrapped_is_pointed_to_slopes(ranges):
    with pytest.raises(InputError, match=r"go into Slopes\("):
        Limit(at_most=1, lipschitz=ranges, noise_bound=0.1)
