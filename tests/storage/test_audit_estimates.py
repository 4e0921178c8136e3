import copy

import pytest
from rigs import LEARNT, climb, line

from deltasafe import Limit, open_run
from deltasafe.cli import main
from deltasafe.storage.audit import audit


@pytest.fixture(scope="module")
def search():
    opt = line(Limit(at_most=8, **LEARNT), 2, budget=20)
    climb(opt, float, float, steps=10)
    opt.ask()
    return opt


def test_an_honest_run_file_passes_and_its_forecasts_are_said_not_to_be_computed_again(search, tmp_path, capsys):
    open_run(tmp_path / "run.db", search).close()
    assert main(["audit", str(tmp_path / "run.db")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.startswith("11 of 11 asks followed from")
    assert "checked against the rule for learnt steps, but not computed again" in printed
    assert "proven" not in printed


def estimate(ask):
    return ask["proof"][0]["estimate"]


@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        (lambda ask: estimate(ask).update(forecast=0), "better than the forecast"),
        (lambda ask: ask["forecasts"].pop("T"), "better than the forecast"),
        (lambda ask: estimate(ask).update(deviation=0), "surer than the forecast"),
        (lambda ask: estimate(ask).update(error_rate=-1), "surer than the forecast"),
        (lambda ask: estimate(ask).update(forecast=7.99), "leaves too little"),
        (lambda ask: estimate(ask).update(error_rate=1000, distance=0), "leaves too little"),
        (lambda ask: estimate(ask).update(radius=0.001), "beyond the trust radius"),
        (lambda ask: estimate(ask).update(reading=0), "beyond the trust radius"),
        (lambda ask: estimate(ask).update(reading=10), "cites no usable reading"),
        (lambda ask: ask.update(x=ask["x"] + 0.5), "beyond the trust radius"),
        (lambda ask: ask["proof"][0].pop("estimate"), "has no estimate of T"),
    ],
)
def test_a_tampered_estimate_is_caught(search, edit, fault):
    history = copy.deepcopy(search.to_dict()["history"])
    edit(history[-1])
    *earlier, last = (found for _, found in audit(history))
    assert earlier == [None] * 10
    assert fault in last
