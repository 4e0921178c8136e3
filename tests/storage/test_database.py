import os
import shutil
import signal
import sqlite3
import sys
import tempfile
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from rigs import ROOT, hill, optimizer

from deltasafe import DeltaSafeWarning, StorageError, open_run
from deltasafe.search import saved
from deltasafe.storage import database, turns

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, signals and file modes")


def new_run(path="run.db"):
    return open_run(path, optimizer(strategy="paper"))


def readings(path="run.db"):
    with open_run(path) as run:
        return [reading.y for reading in run.readings]


def other_tool(*statements):
    connection = sqlite3.connect("run.db", isolation_level=None, check_same_thread=False)
    for statement in statements:
        connection.execute(statement).fetchall()
    return closing(connection)


def pragma(name):
    with other_tool() as tool:
        return tool.execute(f"PRAGMA {name}").fetchone()[0]


def on_connect(monkeypatch, prepare):
    def connect(*arguments, real=database._connect):
        prepare(connection := real(*arguments))
        return connection

    monkeypatch.setattr(database, "_connect", connect)


def test_a_copy_holds_every_reading_after_another_tool_has_set_wal():
    with new_run() as run:
        with other_tool("PRAGMA journal_mode = WAL", "SELECT * FROM head"):
            run.add_reading(4, 2.5)
            assert readings(shutil.copyfile("run.db", "while-open.db")) == [2.5]
        run.add_reading(4, 2.625)
        assert readings(shutil.copyfile("run.db", "after.db")) == [2.5, 2.625]
    assert pragma("journal_mode") == "delete"


def test_a_reader_that_pins_the_log_costs_a_warning_and_no_reading():
    with new_run() as run, other_tool("PRAGMA journal_mode = WAL", "BEGIN", "SELECT * FROM head"):  # noqa: SIM117
        with pytest.warns(DeltaSafeWarning, match="copy run.db-wal with it"):
            run.add_reading(4, 2.5)
    assert readings() == [2.5]


def leave_a_log():
    """As a viewer does that sets WAL mode, and is killed after a reading has been stored."""
    with new_run() as run, other_tool("PRAGMA journal_mode = WAL", "SELECT * FROM head"):
        run.add_reading(4, 2.5)
        log = Path("run.db-wal").read_bytes()
    assert log
    Path("run.db-wal").write_bytes(log)


def test_a_log_left_from_another_run_is_not_played_into_a_new_one():
    leave_a_log()
    os.remove("run.db")
    with pytest.raises(StorageError, match="db-wal is left from another run"):
        new_run()
    assert not Path("run.db").exists()


def test_a_log_left_from_another_run_is_not_played_into_a_backup():
    new_run("backup.db").add_reading(4, 2.75)
    leave_a_log()
    shutil.copyfile("backup.db", "run.db")
    with pytest.raises(StorageError, match="db-wal is left from another file"):
        readings()
    os.remove("run.db-wal")
    assert readings() == [2.75]


@contextmanager
def waiting(monkeypatch, call):
    """Runs the call in a thread, and enters once it has found its file busy."""
    busy = threading.Event()

    def note(*arguments, real=database._unless_busy):
        return real(*arguments) or bool(busy.set())

    monkeypatch.setattr(database, "_unless_busy", note)
    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    assert busy.wait(30)
    yield
    thread.join()


@pytest.mark.parametrize("lock", [["BEGIN EXCLUSIVE"], ["BEGIN", "SELECT * FROM head"]], ids=["writer", "reader"])
def test_a_busy_file_holds_up_no_other_run(monkeypatch, lock):
    with new_run() as run, other_tool(*lock) as tool, waiting(monkeypatch, lambda: run.add_reading(4, 2.5)):
        with new_run("other.db") as other:
            other.add_reading(4, 2.75)
        tool.rollback()
    assert (readings(), readings("other.db")) == ([2.5], [2.75])


@posix
@pytest.mark.parametrize("lock", [["BEGIN EXCLUSIVE"], ["BEGIN", "SELECT * FROM head"]], ids=["writer", "reader"])
def test_ctrl_c_ends_the_wait_for_a_busy_file_and_the_repeat_counts_once(lock):
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    with new_run() as run:
        with other_tool(*lock), pytest.raises(KeyboardInterrupt) as stop:  # noqa: PT012
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            run.add_reading(4, 2.5)
        signal.signal(signal.SIGALRM, previous)
        assert "locked" not in str(stop.value.__context__)
        run.add_reading(4, 2.5)
    assert readings() == [2.5]


def test_a_file_that_stays_busy_is_named(monkeypatch):
    monkeypatch.setattr(database, "_WAIT", 0.05)
    with new_run() as run, other_tool("BEGIN EXCLUSIVE"), pytest.raises(StorageError, match="kept it locked"):
        run.add_reading(4, 2.5)


def in_a_fork(work):
    if (pid := os.fork()) == 0:
        try:
            signal.alarm(30)
            work()
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0


@posix
def test_a_fork_beside_a_busy_thread_can_use_that_file_and_its_own():
    stop, added = threading.Event(), []

    def keep_adding():
        while not stop.wait(0.002):
            added.append(run.add_reading(4, 2.5))

    def child():
        run.add_reading(4, 2.625)
        new_run("own.db").add_reading(4, 2.75)

    with new_run() as run:
        thread = threading.Thread(target=keep_adding)
        thread.start()
        try:
            for _ in range(5):
                in_a_fork(child)
        finally:
            stop.set()
            thread.join()
    assert sorted(readings()) == [2.5] * len(added) + [2.625] * 5
    assert readings("own.db") == [2.75] * 5


@posix
def test_a_fork_amid_a_long_call_leaves_that_call_whole_and_says_why_it_cannot_join(monkeypatch):
    monkeypatch.setattr(turns, "_FORK_WAIT", 0.01)
    new_run().close()
    file, inside, forked = database.Database(Path("run.db")), threading.Event(), threading.Event()

    def work():
        file.append([{"event": "failure", "reason": "slow"}], file.read(0)[1])
        inside.set()
        forked.wait(30)

    def child():
        new_run("own.db").add_reading(4, 2.75)
        for call in (lambda: file.transact(list, write=False), lambda: open_run("run.db")):
            with pytest.raises(StorageError, match="forked while another thread"):
                call()
        file.close()
        assert Path("run.db-journal").exists()

    thread = threading.Thread(target=lambda: file.transact(work, write=True))
    thread.start()
    inside.wait(30)
    try:
        in_a_fork(child)
    finally:
        forked.set()
        thread.join()
    assert file.transact(lambda: file.read(0), write=False)[0][-1][1]["reason"] == "slow"


@posix
def test_a_file_that_was_read_only_when_opened_takes_the_repeated_call():
    user = os.geteuid()
    os.seteuid(user or 65534)  # root may write anything
    try:
        with tempfile.TemporaryDirectory() as place:
            new_run(path := Path(place, "run.db")).close()
            path.chmod(0o444)
            with open_run(path) as run:
                with pytest.raises(StorageError, match="Repeat the call"):
                    run.add_reading(4, 2.5)
                path.chmod(0o644)
                run.add_reading(4, 2.5)
            assert readings(path) == [2.5]
    finally:
        os.seteuid(user)


def test_a_file_that_went_missing_and_came_back_as_a_copy_takes_the_repeated_call(folder):
    with new_run() as run:
        x = run.ask()
        os.rename("run.db", "moved.db")
        with pytest.raises(StorageError, match=r"does not exist.*Repeat the call"):
            run.tell(x, 2.5)
        assert [path.name for path in folder.iterdir()] == ["moved.db"]
        shutil.copyfile("moved.db", "run.db")
        run.tell(x, 2.5)
    assert (readings(), readings("moved.db")) == ([2.5], [])


@pytest.mark.parametrize("went_on", [False, True])
def test_a_copy_that_lacks_the_last_reading_is_refused(went_on):
    with new_run() as run:
        shutil.copyfile("run.db", "copy.db")
        run.add_reading(4, 2.5)
        if went_on:
            open_run("copy.db").add_reading(4, 2.625)
        os.replace("copy.db", "run.db")
        with pytest.raises(StorageError, match="replaced by an older or another run"):
            run.ask()


def test_a_run_stays_with_its_file_when_the_working_folder_changes(folder):
    with new_run() as run:
        os.chdir(tempfile.mkdtemp(dir=folder))
        run.add_reading(4, 2.5)
    assert readings(folder / "run.db") == [2.5]


def test_only_a_call_that_appends_upgrades_a_file(monkeypatch):
    monkeypatch.setattr(saved, "FORMAT", max(saved.FORMAT, 2))
    shutil.copyfile(ROOT / "tests/samples/format1-paper.db", "run.db")
    file = database.Database(Path("run.db"))
    _, plan = file.transact(lambda: file.read(0), write=True)
    file.require_room()
    with pytest.raises(ZeroDivisionError):
        file.transact(lambda: (file.append([], plan), 1 / 0), write=True)
    assert pragma("user_version") == 1
    file.transact(lambda: file.append([], plan), write=True)
    assert pragma("user_version") == saved.FORMAT


def test_a_file_that_has_meanwhile_got_a_newer_format_is_refused_untouched():
    with new_run() as run, other_tool(f"PRAGMA user_version = {saved.FORMAT + 1}"):
        before = Path("run.db").read_bytes()
        for call in (run.ask, run.result):
            with pytest.raises(StorageError, match="newer format"):
                call()
    assert Path("run.db").read_bytes() == before


def test_a_full_disk_changes_nothing_and_the_repeat_counts_once(monkeypatch):
    pages, told = 1000, 0
    on_connect(monkeypatch, lambda connection: connection.execute(f"PRAGMA max_page_count = {pages}"))
    with new_run() as run:
        with pytest.raises(StorageError, match="full"):  # noqa: PT012
            while True:
                pages = 1000
                x = run.ask()
                pages = 1
                run.tell(x, hill(x))
                told += 1
        assert run.to_dict() == open_run("run.db").to_dict()
        assert len(run.readings) == told
        pages = 1000
        run.tell(x, hill(x))
    assert len(readings()) == told + 1


def test_a_step_runs_the_same_few_statements_however_long_the_run(monkeypatch):
    def work(run):
        counted.clear()
        run.add_reading(4, 2.5)
        return len(counted)

    long, counted = optimizer(strategy="paper"), []
    for _ in range(500):
        long.add_reading(4, 2.5)
    on_connect(monkeypatch, lambda connection: connection.set_progress_handler(lambda: counted.append(1), 1))
    with new_run("short.db") as short, open_run("long.db", long) as run:
        assert work(run) < 1.2 * work(short)
