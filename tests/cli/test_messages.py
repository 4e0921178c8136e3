import pickle
import re
from argparse import Namespace
from pathlib import Path

import pytest
from rigs import optimizer

from deltasafe import AssumptionError, FinishedError, open_run
from deltasafe.cli.hints import for_shell
from deltasafe.core.message import Argument, Call, Wording, joined

INIT = "--bounds 0 10 --safe-point 4 --lipschitz 1 --noise-bound 0.125 --threshold 0"


@pytest.mark.parametrize(
    ("part", "python", "command"),
    [
        (Call("result"), "result()", "`deltasafe status run.db`"),
        (Call("ask", start=...), "ask(start=...)", "`deltasafe ask run.db --start X`"),
        (Call("revised", sweeps=True), "revised(sweeps=True)", "`deltasafe revise run.db --sweeps`"),
        (
            Call("correct", 7, signals={"heat": ...}),
            "correct(7, signals={'heat': ...})",
            "`deltasafe correct run.db 7 --signal heat=VALUE`",
        ),
        (Argument("time_zone"), "time_zone", "--time-zone"),
        (Argument("time_zone", "+01:00"), "time_zone='+01:00'", "--time-zone +01:00"),
        (Argument("time", ["Date", "Time"]), "time=['Date', 'Time']", "--time Date --time Time"),
        (Argument("scan", 2), "scan=2", "--scan 2"),
        (Wording(python="leave it out", command="drop " + Argument("x")), "leave it out", "drop --x"),
    ],
)
def test_python_and_the_command_each_spell_a_part_in_their_own_way(part, python, command):
    message = joined(" ", ["Try", "this: " + part + "."])
    assert message == f"Try this: {python}."
    assert for_shell(ValueError(message), Namespace(run="run.db", command="ask")) == f"Try this: {command}."


def test_a_name_that_looks_like_a_call_stays_as_it_is(cli):
    cli(f"init run.db {INIT}")
    assert "'result()'" in cli("revise run.db --drop-limit 'result()'", code=2).err


def test_an_error_is_plain_text_when_printed_or_pickled():
    opt = optimizer(budget=1)
    opt.tell(opt.ask(), 2)
    with pytest.raises(FinishedError) as caught:
        opt.ask()
    assert type(str(caught.value)) is str
    assert b"deltasafe.core.message" not in (pickled := pickle.dumps(caught.value))
    assert str(pickle.loads(pickled)) == "The search is done (budget). See result(), or go on with revised(...)."


def test_the_page_marks_a_suggested_command_as_code(cli):
    with open_run("run.db", optimizer()) as run:
        run.add_reading(4, 2)
        with pytest.raises(AssumptionError) as caught:
            run.add_reading(5, 4.25)
    assert pickle.loads(pickle.dumps(caught.value)).remedies == caught.value.remedies
    cli("report run.db run.html")
    state = re.search('<section id="state".*?</section>', Path("run.html").read_text("utf-8"), re.S)[0]
    assert "To go on: <code>deltasafe revise run.db --lipschitz 3</code>." in state
    assert "`" not in state
