import re

import numpy as np
import two_days
from two_days import HOUR, MONDAY


def test_the_second_morning_regains_the_optimum_sooner_and_nothing_overheats(capsys):
    two_days.main()
    text = capsys.readouterr().out
    (first, _), (second, best) = re.findall(r"at measurement (\d+)\. .* ([\d.]+) mW", text)
    assert int(second) <= int(first) / 2
    assert re.search(r"Too hot: 0 of 60 measurements, and 0 of \d+ legs", text)
    tuesday = MONDAY + 24 * HOUR
    cool = [current for current in range(300) if two_days.temperature(current, tuesday) <= two_days.HOTTEST]
    assert float(best) > 0.97 * two_days.power(max(cool), tuesday)
    mondays_best = float(re.search(r"Setting to use: +x = ([\d.]+)", text)[1])
    assert two_days.temperature(mondays_best, tuesday) > two_days.HOTTEST


def test_the_stated_drift_bounds_the_simulated_room():
    for model, coefficient in ((two_days.temperature, 1), (two_days.power, two_days.COEFFICIENT)):
        values = [model(200, MONDAY + hour * HOUR) for hour in range(48)]
        assert np.abs(np.diff(values)).max() <= coefficient * two_days.ROOM_RATE
        assert 0 < np.ptp(values) <= coefficient * two_days.ROOM_SWING + 1e-12
