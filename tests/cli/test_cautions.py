"""The command gives the warnings that Python does, and the command that each offers can be run."""

import re

INIT = "init run.db --bounds 0 3 --safe-point 1 --limit T at_most 20 --limit T lipschitz 6 --limit T noise_bound 0.1"


def offered(output):
    return re.search(r"`deltasafe (revise .*?)`", output.err)[1]


def test_wider_bounds_ask_for_the_slopes_again(cli):
    cli(INIT)
    output = cli("revise run.db --bounds 0 10")
    assert "was stated within the old bounds" in output.err
    assert "old bounds" not in cli(offered(output).replace("VALUE", "20")).err
    assert "old bounds" not in cli("revise run.db --bounds 0 20 --limit T lipschitz 40").err


def test_a_looser_limit_does_not_inherit_slopes_that_were_not_typed_again(cli):
    cli(INIT.replace("lipschitz 6", "lipschitz slopes:6"))
    assert "old threshold or limits" in cli("revise run.db --limit T at_most 30").err
    assert "old threshold" not in cli("revise run.db --limit T at_most 40 --limit T lipschitz slopes:13").err


def test_a_drift_of_the_objective_alone_is_warned_of(cli):
    output = cli(f"{INIT} --drift 0.1")
    assert "objective's alone" in output.err
    assert "objective's alone" not in cli(re.sub("[A-Z_]{2,}", "0.5", offered(output))).err
