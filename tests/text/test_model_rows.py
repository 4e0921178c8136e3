import re

import pandas as pd
import pytest
from rigs import HEAT, drive, hill, monitored, optimizer

from deltasafe import AssumptionError, read_model


def table(**signals):
    x = pd.Series(range(21)) / 2
    return read_model(pd.DataFrame({"x": x} | {name: x.map(signal) for name, signal in signals.items()}))


def rows(opt):
    return dict(re.findall(r"^  (Model.*?): +(.*)", str(opt.result()), re.M))


def typical(row):
    return float(re.match(r"typically (\S+)", row)[1])


def test_without_a_model_nothing_is_said_of_one():
    assert rows(optimizer()) == {}


@pytest.mark.parametrize(("direction", "sign"), [("maximize", 1), ("minimize", -1)])
def test_it_says_how_far_each_signal_is_from_the_model_in_its_unit(direction, sign):
    model = table(y=lambda x: sign * hill(x) + 0.5, heat=lambda x: 12 + x)
    opt = optimizer(direction=direction, limits=HEAT, units={"heat": "K"}, model=model)
    assert rows(opt)["Model of heat"] == "no reading to compare it with yet"
    drive(opt, lambda x: sign * hill(x), lambda x: {"heat": 10 + x}, steps=4)
    said = rows(opt)
    assert said["Model"] == "21 samples of a table; advice only"
    assert said["Model of heat"] == "typically 2 K from the readings, and at worst 2 K"
    assert typical(said["Model of objective"]) == pytest.approx(0.5, abs=0.1)


def test_a_model_that_is_right_far_past_a_limit_is_not_called_wrong_there():
    opt = optimizer(limits=HEAT, model=table(heat=lambda x: 4 * x + 12))
    opt.add_reading(9.25, hill(9.25), {"heat": 49})
    assert typical(rows(opt)["Model of heat"]) < 0.2


def test_it_says_which_signal_is_given_up_and_which_is_lacking():
    opt = optimizer(limits=HEAT, model=table(y=lambda x: -hill(x)))
    for x in (2, 4, 6):
        opt.add_reading(x, hill(x), {"heat": 20})
    assert "given up" in rows(opt)["Model of objective"]
    assert rows(opt)["Model of heat"] == "none: the model lacks this signal"


def test_of_many_limits_only_the_tightest_get_a_row():
    said = rows(monitored(7).revised(model=hill, model_calls=5))
    assert (len(said), "Model of m6" in said, "Model of m0" in said) == (6, True, False)


def test_an_alarms_call_keeps_the_model_and_one_that_was_refused_is_left_blank():
    opt = optimizer(model=hill, model_calls=5)
    opt.add_reading(4, 1)
    opt.add_reading(4.5, 1.6)
    with pytest.raises(AssumptionError, match=r"revised\(model=\.\.\., lipschitz="):
        opt.revised(model=hill, lipschitz=0.1)
    with pytest.raises(AssumptionError) as alarm:
        opt.add_reading(5, 3)
    call = re.search(r"revised\(lipschitz=[\d.]+\)", str(alarm.value))[0]
    assert rows(opt)["Model"] == rows(eval(f"opt.{call}"))["Model"] == "5 samples of a function; advice only"
