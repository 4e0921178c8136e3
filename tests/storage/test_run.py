import pickle
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest
from rigs import ROOT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import AssumptionError, DeltaSafeWarning, InputError, Limit, SafeOptimizer, StorageError, open_run

pytestmark = pytest.mark.usefixtures("folder")


def stored(path="run.db"):
    with open_run(path) as run:
        return run.to_dict()


def readings():
    with open_run("run.db") as run:
        return [reading.y for reading in run.readings]


def sql(statement, path="run.db"):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.mark.parametrize(("make", "f"), [(lambda: optimizer(budget=12), hill), (tuner, bowl)])
def test_rerunning_a_script_resumes_it_with_its_open_ask(make, f, folder, still_clock):
    whole, measure, asks = make(), noisy(f), []
    for expected in drive(whole, noisy(f)):
        with open_run("run.db", make()) as run:
            asks.append(run.ask())
        with open_run("run.db") as run:
            run.tell(expected, measure(expected))
    assert asks == [reading.x for reading in whole.readings]
    assert (stored(), run.result()) == (whole.to_dict(), whole.result())
    assert [path.name for path in folder.iterdir()] == ["run.db"]
    with pytest.raises(StorageError, match="closed"):
        run.add_reading(asks[0], 1)


def test_a_reading_that_raises_is_on_disk_and_a_revision_goes_on():
    with open_run("run.db", optimizer()) as run:
        run.add_reading(5, 0.5)
        run.ask()
        with pytest.raises(AssumptionError, match=r"To go on: revise\("):
            run.tell(4, 3)
        assert readings() == [0.5, 3]
        with pytest.warns(DeltaSafeWarning, match="in memory"):
            assert type(run.revised(lipschitz=5)) is type(pickle.loads(pickle.dumps(run))) is SafeOptimizer
        assert run.done
        run.revise(lipschitz=5)
    with pytest.warns(DeltaSafeWarning, match="lipschitz is 5.0 in the file and 1.0 here"):
        run = open_run("run.db", optimizer())
    with run, open_run("run.db", optimizer(lipschitz=5)) as again:
        assert run.ask() == again.ask()


def test_earlier_data_in_the_script_are_stored_once_and_never_dropped_in_silence():
    opt = optimizer()
    opt.add_reading(5, 3)
    for _ in range(2):
        open_run("run.db", opt).close()
    opt.add_reading(6, 4)
    with pytest.warns(DeltaSafeWarning, match="lacks 1 of opt's readings"):
        open_run("run.db", opt).close()
    with pytest.raises(StorageError, match=r"run\.revise\(discard=\[0\]\)"):
        open_run("run.db", opt.revised(discard=[0]))
    assert readings() == [3]


def overwrite(old, new):
    data = Path("run.db").read_bytes()
    assert old in data
    Path("run.db").write_bytes(data.replace(old, new))


def cut(size):
    Path("run.db").write_bytes(Path("run.db").read_bytes()[:size])


def foreign():
    Path("run.db").unlink()
    sql("PRAGMA journal_mode = WAL")
    sql("CREATE TABLE history (a)")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda: cut(0), "empty"),
        (lambda: cut(50), "not a deltasafe run file"),
        (lambda: cut(100), "damaged"),
        (lambda: cut(-4096), "damaged"),
        (lambda: cut(-1), "damaged"),
        (lambda: Path("run.db").write_text("x,y\n1,2\n"), "not a deltasafe run file"),
        (foreign, "not a deltasafe run file"),
        (lambda: sql("PRAGMA user_version = 5"), "newer format 5"),
        (lambda: overwrite(b'"y": 2.7', b'"y": 2.8'), "checksum"),
        (lambda: overwrite(b'"y": 2.7', b'"y": \xff.8'), "damaged"),
        (lambda: sql("DELETE FROM history WHERE position = 3"), "checksum"),
        (lambda: sql("DELETE FROM history WHERE position > 9"), "last events are missing"),
        (lambda: sql("DROP TABLE head"), "damaged"),
        (lambda: None, "another problem: threshold is 0.0 in the file and -1.0 here"),
    ],
)
def test_a_refused_file_is_left_untouched(spoil, cause, folder):
    with open_run("run.db", optimizer(strategy="paper")) as run:
        drive(run, hill, steps=20)
    spoil()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(StorageError, match=cause):
        open_run("run.db", optimizer(strategy="paper", threshold=-1))
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_missing_file_or_folder_is_named_and_not_made(folder):
    for arguments, cause in ((["run.db"], "does not exist"), (["."], "not a file"), (["no/run.db", tuner()], "folder")):
        with pytest.raises(StorageError, match=cause):
            open_run(*arguments)
    assert not list(folder.iterdir())


def test_a_file_swapped_under_an_open_run_is_noticed():
    with open_run("other.db", optimizer(threshold=-5)) as other:
        drive(other, hill, steps=3)
    with open_run("run.db", optimizer()) as run:
        shutil.copyfile("other.db", "run.db")
        with pytest.raises(StorageError, match="replaced"):
            run.ask()


def test_odd_names_and_reasons_stay_text():
    reason = "'); DROP TABLE history; -- \udcff\0"
    with open_run("a b?mode=ro#%41.db", optimizer()) as run:
        run.ask()
        run.tell_failed(reason)
    assert stored("a b?mode=ro#%41.db")["history"][-1]["reason"] == reason


def interrupted(call, line):
    """Raise KeyboardInterrupt before the given line, counted over the storage code. False if the call ends first."""

    def trace(frame, event, _):
        nonlocal line
        if Path(frame.f_code.co_filename).name not in ("run.py", "database.py", "search.py"):
            return None
        if event == "line" and (line := line - 1) == 0:
            raise KeyboardInterrupt
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


def test_ctrl_c_at_any_line_of_a_tell_and_a_repeat_store_the_reading_once():
    outcomes = []
    while True:
        Path("run.db").unlink(missing_ok=True)
        with open_run("run.db", optimizer(strategy="paper")) as run:
            run.ask()
            if not interrupted(lambda: run.tell(4, 2.5), len(outcomes) + 1):
                break
            assert run.to_dict() == stored()
            outcomes.append(len(run.readings))
            try:
                run.tell(4, 2.5)
            except InputError:  # only its last lines were left, and it is refused like any second tell
                outcomes[-1] = 2
            assert readings() == [2.5]
    assert outcomes == sorted(outcomes)
    assert outcomes.count(0) > 20
    assert outcomes.count(1) > outcomes.count(2)


def test_two_handles_that_measured_one_ask_keep_both_readings():
    with open_run("run.db", optimizer(strategy="paper")) as first, open_run("run.db") as second:
        assert first.ask() == second.ask()
        first.tell(4, 2.5)
        first.ask()
        with pytest.warns(DeltaSafeWarning, match="kept as extra data"):
            second.tell(4, 2.625)
        with pytest.raises(InputError, match="stored already"):
            second.tell(4, 2.625)
        first.tell(4, 2.75)
        x = second.ask()
        first.tell(x, 1.0)
        first.ask()
        second.tell_failed(y=1.125)
        assert [(r.x, r.y) for r in first.readings] == [(4, 2.5), (4, 2.625), (4, 2.75), (x, 1), (x, 1.125)]
        assert first.result().measurements == 3


WRITER = """
import random, sys, warnings
from rigs import optimizer
from deltasafe import open_run
warnings.simplefilter("ignore")
with open_run(sys.argv[1], optimizer(strategy="paper", bounds=(0, 1e4), accuracy=0.01)) as run:
    print("ready", flush=True)
    sys.stdin.readline()
    for _ in range(int(sys.argv[2])):
        run.tell(run.ask(), y := 1 + random.random() / 8)
        print(y, flush=True)
"""


def writers(folder, count, steps):
    command = [sys.executable, "-c", WRITER, folder / "run.db", str(steps)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT / "tests"}
    started = [subprocess.Popen(command, **pipes) for _ in range(count)]
    assert [writer.stdout.readline() for writer in started] == ["ready\n"] * count
    for writer in started:
        print(file=writer.stdin, flush=True)
    return started


def test_a_writer_killed_at_random_moments_loses_no_acknowledged_reading(folder):
    rng, known = random.Random(0), []
    for _ in range(5):
        with writers(folder, 1, 10**6)[0] as writer:
            first = writer.stdout.readline()
            time.sleep(rng.uniform(0, 0.05))
            writer.kill()
            known += [float(line) for line in [first, *writer.stdout] if line.endswith("\n")]
        found = readings()
        assert found[: len(known)] == known
        assert len(found) <= len(known) + 1
        known = found


def test_two_writers_lose_none_of_each_other_s_readings(folder):
    both = writers(folder, 2, 60)
    told = [float(line) for writer in both for line in writer.communicate()[0].split()]
    assert [writer.returncode for writer in both] == [0, 0]
    assert sorted(readings()) == sorted(told)
    assert len(told) == 120


def test_of_a_limit_that_differs_only_that_part_is_named(tmp_path):
    def stating(noise):
        return optimizer(limits={"heat": Limit(at_most=30, lipschitz=1, noise_bound=noise)})

    open_run(tmp_path / "run.db", stating(0.25)).close()
    with pytest.raises(StorageError, match=r"limits\['heat'\]\['noise_bound'\] is 0.25 in the file and 0.5 here"):
        open_run(tmp_path / "run.db", stating(0.5))
