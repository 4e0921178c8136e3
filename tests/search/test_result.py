import math
import pickle
from statistics import NormalDist

import attrs
import numpy as np
import pytest
from rigs import drive, hill, noisy, optimizer, tuner

from deltasafe import InputError, gaussian_noise_bound


def test_before_any_reading_it_claims_only_the_safe_points():
    result = optimizer().result()
    assert (result.x, result.y, result.y_bounds, result.gap, result.best_reading, result.stop_reason) == (None,) * 6
    assert result.safe_intervals == result.candidate_intervals == ((4, 4),)
    assert (result.ruled_out(), result.minorant(4), result.measurements) == ((), -math.inf, 0)


def test_every_field_worked_by_hand():
    opt = optimizer(strategy="paper")
    opt.add_reading(4, 1.25)
    opt.add_reading(6, 2.25)
    result = opt.result()
    assert (result.x, result.y, result.y_bounds, result.best_reading.index) == (6, 2.25, (2.125, 2.375), 1)
    assert result.safe_intervals == ((3, 8),)
    assert result.gap == pytest.approx(2.25)
    assert result.minorant(5) == pytest.approx(1)
    assert result.majorant(np.array([[4, 5], [8, 11]])) == pytest.approx(np.array([[1.5, 2.5], [4.5, math.inf]]))
    assert np.array(result.ruled_out()) == pytest.approx(np.array([[3.25, 4.75]]))
    assert np.array(result.ruled_out(margin=0.125)) == pytest.approx(np.array([[3.375, 4.625]]))
    assert np.array(result.candidate_intervals) == pytest.approx(np.array([[3, 3.25], [4.75, 8]]))
    assert str(result).splitlines()[1:3] == [
        "  Setting to use:     x = 6",
        "  Value there:        about 2.25 (proven: 2.125 to 2.375)",
    ]


def test_the_gap_with_several_knobs_worked_by_hand():
    opt = tuner()
    opt.tell(opt.ask(), 1.25)
    result = opt.result()
    assert result.gap == pytest.approx(1.25 + 0.125 + 1 - result.y_bounds[0])
    assert result.minorant({"a": [4, 5], "b": 0.5}) == pytest.approx([0, -1])


def test_a_result_is_a_frozen_snapshot_that_pickles():
    opt, measure = optimizer(), noisy(hill)
    drive(opt, measure, steps=2)
    result = opt.result()
    text = str(result)
    drive(opt, measure)
    assert str(result) == text == str(pickle.loads(pickle.dumps(result)))
    assert text.isascii()
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        result.x = 0


def test_printed_safe_intervals_are_rounded_inward():
    opt = optimizer(bounds=(1e9, 2e9), safe_points=[1.5e9], lipschitz=3)
    opt.add_reading(1.5e9, 2.25)
    assert "1499999999.334 to 1500000000.666" in str(opt.result())


@pytest.mark.parametrize(("budget", "risk"), [(1, 0.05), (100, 0.01), (10_000, 1e-4)])
def test_the_gaussian_bound_has_the_stated_risk(budget, risk):
    bound = gaussian_noise_bound(2.0, budget=budget, risk=risk)
    assert 1 - (1 - 2 * NormalDist(0, 2).cdf(-bound)) ** budget == pytest.approx(risk, rel=1e-5)


def test_a_quantity_is_refused_and_not_stripped_of_its_units():
    ureg = pytest.importorskip("pint").UnitRegistry()
    one, several = optimizer().result(), tuner().result()
    for value in (4 * ureg.mA, np.array([4.0, 5.0]) * ureg.mA, [4 * ureg.mA], 4 * ureg.percent):
        for call, x in ((one.minorant, value), (one.majorant, value), (several.minorant, {"a": value, "b": 0.5})):
            with pytest.raises(InputError, match="without units"):
                call(x)
