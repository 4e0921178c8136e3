import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
from rigs import drive, hill, optimizer

from deltasafe import Drift, open_run
from deltasafe.cli import reporting
from deltasafe.search import saved
from deltasafe.storage import audit


@pytest.fixture(autouse=True)
def run(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)  # for speed
    with open_run("run.db", optimizer(budget=9)) as run:
        drive(run, hill, steps=1)
        yield run


def page():
    return Path("run.html").read_text(encoding="utf-8")


@pytest.fixture
def watch(cli, monkeypatch):
    """Watch, with one of the steps in place of each pause and then Ctrl-C. Gives the page before each, and stderr."""

    def call(*steps, run="run.db"):
        pages, waiting = [], list(steps)

        def pause(_):
            pages.append(page())
            if not waiting:
                raise KeyboardInterrupt
            waiting.pop(0)()

        monkeypatch.setattr(reporting.time, "sleep", pause)
        return pages, cli(f"report {run} run.html --watch", code=130).err

    return call


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run.db run.db", "ending .html"),
        ("run.db other.html", "is a run file"),
        ("other.html other.html", "is a run file"),
        ("run.db folder.html", "not a plain file"),
        ("run.db nowhere/run.html", "does not exist"),
        ("missing.db run.html --watch", "missing.db does not exist"),
    ],
)
def test_a_bad_name_is_refused_and_nothing_is_written(cli, folder, line, cause):
    open_run("other.html", optimizer()).close()
    Path("folder.html").mkdir()
    before = {file: file.is_file() and file.read_bytes() for file in folder.iterdir()}
    assert cause in cli(f"report {line}", code=2).err
    assert {file: file.is_file() and file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs links, and a file that is replaced while open")
def test_the_page_is_replaced_whole_through_a_link_with_its_permissions(cli, folder):
    Path("real.html").write_text("old")
    Path("real.html").chmod(0o640)
    Path("run.html").symlink_to("real.html")
    with open("run.html") as reader:
        cli("report run.db run.html")
        assert reader.read() == "old"
    assert page().endswith("</html>\n")
    assert Path("run.html").is_symlink()
    assert Path("real.html").stat().st_mode & 0o777 == 0o640
    assert sorted(os.listdir()) == ["real.html", "run.db", "run.html"]


def test_watching_follows_the_run_and_leaves_a_still_page(run, watch):
    pages, _ = watch(lambda: drive(run, hill, steps=2), lambda: None)
    assert ["after 3 of 9" in text for text in pages] == [False, True, True]
    assert pages[1] == pages[2]
    assert "location.reload" in pages[2]
    assert "after 3 of 9" in page()
    assert "reload" not in page()


def test_watching_outlasts_a_run_file_that_goes_missing_and_comes_back_as_another(watch):
    pages, said = watch(
        lambda: os.remove("run.db"), lambda: None, lambda: open_run("run.db", optimizer(budget=7)).close()
    )
    assert ["out of date" in text for text in pages] == [False, True, True, False]
    assert "after 0 of 7" in pages[-1]
    assert said.count("does not exist") == 1


def test_watching_never_overwrites_a_run_file_that_takes_the_pages_name(run, cli, monkeypatch):
    def pause(_):
        if Path("run.html").read_bytes().startswith(b"SQLite"):
            raise KeyboardInterrupt
        os.remove("run.html")
        open_run("run.html", optimizer(budget=7)).close()
        run.ask()

    monkeypatch.setattr(reporting.time, "sleep", pause)
    assert "is a run file" in cli("report run.db run.html --watch", code=130).err
    assert "after 0 of 7" in cli("status run.html").out


def test_a_watched_ask_expires_with_no_change_to_the_file(watch, monkeypatch):
    now = [1e9]
    monkeypatch.setattr(reporting.time, "time", lambda: now[0])
    with open_run("drifting.db", optimizer(drift=Drift(per_hour=1), valid_for=10)) as run:
        run.ask()
    pages, _ = watch(lambda: now.__setitem__(0, 1e9 + 11), run="drifting.db")
    assert ["expired" in text for text in pages] == [False, True]


def test_the_run_file_is_not_locked_while_the_page_is_worked_out(cli, monkeypatch):
    free = []

    def probing(work):
        def call(*arguments, **more):
            with closing(sqlite3.connect("run.db", timeout=0)) as writer:
                free.append(writer.execute("BEGIN EXCLUSIVE") and work.__name__)
            return work(*arguments, **more)

        return call

    for module, name in ((saved, "load"), (audit, "verdict"), (reporting.page, "content")):
        monkeypatch.setattr(module, name, probing(getattr(module, name)))
    cli("report run.db run.html")
    assert free == ["load", "verdict", "content"]
