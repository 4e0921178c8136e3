"""Slopes, Gaussian noise and an objective with no bounds, as they are typed and in TOML."""

import json
import re
from pathlib import Path

import pytest

from deltasafe import Gaussian, Slopes, open_run
from deltasafe.search import arguments
from deltasafe.search.base import state_of

HEATER = (
    "init run.db --bounds 0 10 --safe-point 2 --budget 30 --limit heat at_most 40 "
    "--limit heat lipschitz slopes:0:4 --limit heat noise_bound gaussian:0.2:0.001"
)
LOOP = """
bounds = { kp = [1, 20], ki = [0, 0.3] }
safe_points = [{ kp = 2, ki = 0.01 }]
budget = 20
[limits.heat]
at_most = 1
"""
SLOPES, NOISE = "lipschitz.slopes = { kp = 0.1, ki = [0, 9] }", "noise_bound = { gaussian = 0.01 }"


def stated():
    with open_run("run.db") as run:
        return arguments.from_statement(state_of(run))


def heat():
    limit = stated()["limits"]["heat"]
    return limit.lipschitz, limit.noise_bound


def from_toml(cli, *lines, code=0):
    Path("rig.toml").write_text("\n".join(lines))
    return cli("init run.db --config rig.toml", code=code).err


def tell(cli, x, heat, code=0):
    cli("ask run.db")
    return cli(f"tell run.db {x} 1 --signal heat={heat}", code=code).err


def test_flags_state_them_and_a_revision_keeps_the_risk_that_it_does_not_name(cli):
    cli(HEATER)
    assert heat() == (Slopes((0, 4)), Gaussian(0.2, 0.001))
    cli("revise run.db --limit heat noise_bound Gaussian:0.3 --limit heat lipschitz slopes:-1:5 --lipschitz slopes:2")
    assert heat() == (Slopes((-1, 5)), Gaussian(0.3, 0.001))
    assert stated()["lipschitz"] == Slopes(2)
    said = cli("revise run.db --lipschitz none").err
    assert "objective: nothing.\nAssumed for heat: lipschitz slopes:-1:5, noise_bound gaussian:0.3:0.001;" in said


@pytest.mark.parametrize(
    "lines",
    [
        (SLOPES, NOISE),
        (
            "lipschitz = {slopes = {kp = [-0.1, 0.1], ki = [0, 9]}}",
            "noise_bound = { gaussian = 0.01, risk = 0.01 }",
        ),
        ('lipschitz = "slopes:kp=0.1,ki=0:9"', 'noise_bound = "gaussian:0.01"'),
        ("lipschitz = { slopes = true, ranges = { kp = 0.1, ki = [0, 9] } }", "noise_bound.gaussian = 0.01"),
        (SLOPES, "noise_bound = { gaussian = true, sigma = 0.01 }"),
    ],
)
def test_toml_takes_each_natural_spelling_and_a_revision_names_one_knob(cli, lines):
    from_toml(cli, LOOP, *lines)
    assert heat() == (Slopes({"kp": 0.1, "ki": (0, 9)}), Gaussian(0.01))
    cli("revise run.db --limit heat lipschitz slopes:ki=-1:12")
    assert heat()[0] == Slopes({"kp": 0.1, "ki": (-1, 12)})


def test_a_knob_may_be_named_like_a_form(cli):
    lines = "bounds.slopes = [0, 1]", "safe_points = [{ slopes = 0 }]", "lipschitz.slopes = 2", "budget = 3"
    from_toml(cli, *lines, "noise_bound = 0", "threshold = 0")
    assert stated()["lipschitz"] == {"slopes": 2}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (("lipschitz = { kp = 0.1, ki = [0, 9] }", NOISE), "{ slopes = { kp = 1, ki = [0, 2] } }"),
        (('lipschitz = "slopes(kp=1)"', NOISE), "slopes:kp=1.6,ki=0:390"),
        (("lipschitz.slopes = { kp = 0.1, ki = [9, 0] }", NOISE), "low no higher than high"),
        ((SLOPES, "noise_bound = { sigma = 0.1 }"), "{ gaussian = 0.1 }"),
        ((SLOPES, "noise_bound = { gaussian = 0.1, risc = 0.1 }"), "Did you mean 'risk'?"),
        ((SLOPES, "noise_bound = { gaussian = 0.1, risk = 1 }"), "above 0 and below 1"),
        ((SLOPES, 'noise_bound = "gaussian"'), "gaussian:SIGMA[:RISK]"),
    ],
)
def test_a_wrong_spelling_is_shown_the_right_one(cli, lines, message):
    assert message in from_toml(cli, LOOP, *lines, code=2)
    assert not Path("run.db").exists()


def test_a_range_with_no_tag_is_shown_the_tag(cli):
    for text in ("0:4", "x=-1:4"):
        assert "slopes:0:2" in cli(HEATER, "--lipschitz", text, code=2).err


@pytest.mark.parametrize(("x", "value"), [("kp=2,ki=0.04", 0.1), ("kp=2,ki=0.02", 0.9), ("kp=2,ki=0.01", 0.7)])
def test_each_revision_that_an_alarm_offers_can_be_pasted(cli, x, value):
    from_toml(cli, LOOP, SLOPES, NOISE)
    tell(cli, "kp=2,ki=0.01", 0.5)
    offers = re.findall("`deltasafe (revise .*?)`", tell(cli, x, value, code=4))
    assert re.search("slopes:|gaussian:", offers[0])
    halted = Path("run.db").read_bytes()
    for offer in offers:
        Path("run.db").write_bytes(halted)
        cli(offer)
        cli("ask run.db")


def test_the_status_has_every_field_of_the_result_and_no_stand_in_for_a_missing_bound(cli):
    cli(HEATER)
    tell(cli, 2, 20)
    status = json.loads(text := cli("status run.db --json").out)
    assert (status["risk"], status["proven"], status["y_bounds"], status["gap"]) == (0.001, True, None, None)
    assert "e+37" not in text + cli("status run.db").out + cli("export run.db").out


def test_exported_repeats_prove_as_much_after_an_import(cli):
    cli(HEATER)
    reaches = []
    for value in (20.1, 19.8, 20.2, 19.9):
        tell(cli, 2, value)
        reaches.append(json.loads(cli("status run.db --json").out)["safe_intervals"])
    cli("export run.db run.csv")
    cli(HEATER.replace("run.db", "new.db"))
    cli("import new.db run.csv")
    assert json.loads(cli("status new.db --json").out)["safe_intervals"] == reaches[-1] > reaches[0]


def test_a_flattering_typo_is_doubted_and_gaussian_scatter_is_not(cli):
    cli(HEATER)
    honest = [(2, 20.2), (2, 19.7), (3, 22.3), (4, 23.8), (4, 24.3), (5, 25.8)]
    assert not any("warning" in tell(cli, *pair) for pair in honest)
    assert "heat = 26 is far better" in tell(cli, 8, 26)
