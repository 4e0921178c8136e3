import json
import re
import sqlite3
from contextlib import closing

import pytest
from rigs import hill

from deltasafe import open_run
from deltasafe.cli import model_file

INIT = "init run.db --bounds 0 10 --safe-point 4 --lipschitz 1 --noise-bound 0.125 --threshold 0"


@pytest.fixture(autouse=True)
def table(folder):
    (folder / "model.csv").write_text("x,y\n9.5,nan\n" + "".join(f"{x + 0.0625},{hill(x)}\n" for x in range(9)))


def model_of(cli, run="run.db"):
    return json.loads(cli(f"status {run} --json").out)["problem"].get("model")


def test_the_samples_are_kept_until_they_are_replaced_or_dropped(cli, folder):
    cli(f"{INIT} --model model.csv")
    (folder / "model.csv").write_text("x,y\n1,2\n")
    assert "9 samples of a table, which failed at 1 setting" in cli("revise run.db --budget 9").err
    assert model_of(cli) == {"kind": "table", "samples": 9, "failed": 1, "signals": ["objective"]}
    cli("revise run.db --model model.csv")
    assert model_of(cli)["samples"] == 1
    assert "model" not in cli("revise run.db --model none").err.lower()
    assert model_of(cli) is None


def test_the_path_in_a_problem_file_is_relative_to_that_file(cli, folder):
    (folder / "rig").mkdir()
    (folder / "model.csv").rename(folder / "rig/1.5")
    (folder / "rig/rig.toml").write_text('model = "1.5"')
    cli(f"{INIT} --config rig/rig.toml")
    assert model_of(cli)["samples"] == 9
    (folder / "rig/rig.toml").write_text("model = { x = [1] }")
    assert "model must be the path" in cli("revise run.db --config rig/rig.toml", code=2).err
    (folder / "rig/rig.toml").write_text('model = "none"')
    cli("revise run.db --config rig/rig.toml")
    assert model_of(cli) is None


def test_exports_and_the_audit_ignore_the_samples_and_the_run_can_be_the_next_model(cli):
    cli(f"{INIT} --lipschitz learn --model model.csv")
    for _ in range(4):
        x = float(cli("ask run.db").out)
        cli(f"tell run.db {x} {hill(x)}")
    assert len(cli("export run.db").out.splitlines()) == 5
    with open_run("run.db") as run:
        assert len(run.to_frame()) == 4
    assert "4 of 4" in cli("audit run.db").out
    cli(INIT.replace("run.db", "next.db"), "--model", "run.db")
    assert model_of(cli, "next.db") == {"kind": "search", "samples": 4, "failed": 0, "signals": ["objective"]}


def test_a_bad_file_is_refused_with_advice_that_needs_no_other_flag(cli, folder):
    (folder / "model.py").write_text("open('ran', 'w')\n")
    (folder / "other.csv").write_text("current,y\n1,2\n")
    cli(f"{INIT} --model model.py", code=2)
    said = cli(f"{INIT} --model other.csv", code=2).err
    assert "['current', 'y']. A model's table needs one header, with 'x'" in said
    assert "--" not in said
    assert sorted(path.name for path in folder.iterdir()) == ["model.csv", "model.py", "other.csv"]


def test_revise_passes_on_the_tables_warnings_and_reads_it_with_the_run_unlocked(cli, folder, monkeypatch):
    def read_model(path, read=model_file.read_model):
        with closing(sqlite3.connect("run.db", timeout=0)) as other:
            other.execute("BEGIN EXCLUSIVE")
        return read(path)

    cli(INIT)
    (folder / "model.csv").write_text("x,y\n1,2\n,3\n")
    monkeypatch.setattr(model_file, "read_model", read_model)
    assert "skipped 1 row" in cli("revise run.db --model model.csv").err


@pytest.mark.parametrize("when", ["init", "revise"])
def test_the_command_that_an_alarm_suggests_works_and_keeps_the_model(cli, when):
    cli(INIT + " --model model.csv" * (when == "init"))
    cli("ask run.db")
    cli("tell run.db 4 1")
    cli("ask run.db")
    if when == "init":
        said = cli("tell run.db 4.5 3", code=4).err
    else:
        cli("tell run.db 4.5 1.6")
        said = cli("revise run.db --lipschitz 0.1 --model model.csv", code=4).err
    assert "0625" not in said
    cli(re.search("`deltasafe (revise [^`]*--lipschitz.*?)`", said)[1])
    assert model_of(cli)["samples"] == 9
