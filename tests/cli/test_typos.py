import json
import math
import re

import pytest

INIT = "init run.db --bounds 0 100 --safe-point 40 --lipschitz 0.5 --noise-bound 0.05 --threshold 1 --units x=mA"


def tell(cli, x, y, *more, code=0):
    cli("ask run.db")
    return cli(f"tell run.db {x} {y}", *more, code=code).err


@pytest.mark.parametrize(
    ("earlier", "x", "right", "typo"),
    [({40: 4.5, 46: 4.8}, 53, 5.09, 8.09), ({40: 10, 45: 10.6, 50: 11, 55: 11.2}, 59, 11.32, 12.32)],
)
def test_a_typo_is_echoed_doubted_and_mended_by_one_command(cli, earlier, x, right, typo):
    cli(INIT)
    assert not any("warning" in tell(cli, *pair) for pair in earlier.items())
    said, index = tell(cli, x, typo), len(earlier)
    assert said.startswith(f"Reading {index}: objective = {typo} at x = {x} mA.\n")
    assert f"objective = {typo} is far better than the readings so far suggest" in said
    cli("ask run.db")
    mended = cli(f"correct run.db --y {right}").err
    assert f"objective = {right} at x = {x} mA. It replaces reading {index}" in mended
    assert "withdrawn" in mended
    assert "warning" not in mended
    assert json.loads(cli("status run.db --json").out)["best_reading"]["y"] == right


def test_a_limit_s_reading_is_doubted_only_on_its_flattering_side(cli):
    cli(
        INIT, *["--limit", "T", "lipschitz", "1", "--limit", "T", "noise_bound", "0.1", "--limit", "T", "at_most", "40"]
    )
    for x in (40, 44, 48):
        tell(cli, x, 9, "--signal", "T=30")
    assert "T = 26 is far better" in tell(cli, 52, 9, "--signal", "T=26")
    assert "warning" not in cli("correct run.db --signal T=34").err


def test_honest_readings_of_a_smooth_rig_are_not_doubted(cli):
    cli(INIT, "--budget", "15", "--lipschitz", "0.2")
    for step in range(15):
        x = float(cli("ask run.db").out)
        y = 5 * math.exp(-(((x - 70) / 30) ** 2)) + 0.05 * math.sin(7 * step)
        said = cli(f"tell run.db {x} {y}").err
        assert "warning" not in said
        if "done" in said:
            break


def test_the_alarm_for_a_tenfold_reading_offers_the_correction_that_lifts_it(cli):
    cli(INIT)
    tell(cli, 40, 4.5)
    offer = re.search("`deltasafe (.*?)`", tell(cli, 42, 46, code=4))[1]
    assert offer == "correct run.db 1 --y VALUE"
    cli(offer.replace("VALUE", "4.6"))
    cli("ask run.db")


def test_a_tenfold_reading_of_an_unguarded_signal_that_is_learnt_is_doubted(cli):
    limit = "--limit heat at_most 40 --limit heat lipschitz 1 --limit heat noise_bound 0.1"
    cli(f"init run.db --bounds 0 100 --safe-point 40 --lipschitz learn --noise-bound 0.05 {limit}")
    assert not any("warning" in tell(cli, x, y, "--signal", "heat=20") for x, y in [(40, 4), (42, 4.2), (45, 4.5)])
    assert "`deltasafe correct run.db 3 --y VALUE`" in tell(cli, 48, 48, "--signal", "heat=20")
