"""`deltasafe run` among shells, signals and the processes that its program starts."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from rigs import optimizer

from deltasafe import open_run
from deltasafe.cli import processes, programs

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell and signals"),
]
DELTASAFE = [sys.executable, "-m", "deltasafe"]
QUIET = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
# It holds a lock for as long as it drives the rig.
RAMP = """
import fcntl, pathlib, time
fcntl.flock(lock := open("driving", "w"), fcntl.LOCK_EX)
try:
    pathlib.Path("started").touch()
    time.sleep(60)
except KeyboardInterrupt:
    pathlib.Path("made_safe").touch()
"""
RAMPING = f"{sys.executable} -S ramp.py"


def new_run(path="run.db", **changes):
    Path("ramp.py").write_text(RAMP)
    open_run(path, optimizer(**{"budget": 1} | changes)).close()


def readings():
    with open_run("run.db") as run:
        return [(reading.x, reading.y) for reading in run.readings]


def appears(name):
    deadline = time.monotonic() + 60
    while not Path(name).exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return Path(name).exists()


def is_driving():
    import fcntl

    with open("driving") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def pressed(key, command):
    """The exit code, after a signal has reached the command's process group, as a terminal's keys do."""

    def usual_signals():  # the tests may have been started in the background
        for number in (signal.SIGINT, signal.SIGQUIT):
            signal.signal(number, signal.SIG_DFL)

    with subprocess.Popen(command, start_new_session=True, preexec_fn=usual_signals, **QUIET) as running:
        assert appears("started")
        os.killpg(running.pid, key)
    return running.returncode


def test_ctrl_c_ends_the_shell_script_too():
    new_run()
    pressed(signal.SIGINT, ["bash", "-c", f"{' '.join(DELTASAFE)} run run.db -- {RAMPING} {{x}}\ntouch next_rig"])
    assert Path("made_safe").exists()
    assert not Path("next_rig").exists()


def test_a_shell_that_outlasts_ctrl_c_sees_130():
    new_run()
    script = f"trap : INT; {' '.join(DELTASAFE)} run run.db -- {RAMPING} {{x}}; echo $? > code"
    pressed(signal.SIGINT, ["sh", "-c", script])
    assert Path("code").read_text() == "130\n"


def test_ctrl_backslash_stops_the_program():
    new_run()
    assert pressed(signal.SIGQUIT, [*DELTASAFE, "run", "run.db", "--", *RAMPING.split(), "{x}"]) == 130
    assert Path("made_safe").exists()
    assert not is_driving()


@pytest.mark.parametrize("wrapper", ["timeout 60", "setsid", "set -m;"])
def test_a_timeout_ends_what_left_the_program_s_process_group(cli, monkeypatch, wrapper):
    if wrapper != "set -m;" and not shutil.which(wrapper.split()[0]):
        pytest.skip(f"needs {wrapper}")
    new_run()
    # The time is up as soon as the ramp has begun. The second attempt succeeds.
    monkeypatch.setattr(
        "deltasafe.cli.processes.wait",
        lambda child, _: child.wait() == 0 if Path("tried").exists() else appears("started") and Path("tried").touch(),
    )
    script = f"if [ ! -e tried ]; then {wrapper} {RAMPING}; fi; echo 3"
    assert "timed out" in cli("run run.db -- bash -c", script, "{x}").err
    assert not is_driving()
    assert readings() == [(4, 3)]


def test_a_failed_move_is_seen_when_sigchld_is_ignored(cli):
    new_run(sweeps=True)
    previous = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        assert "The move failed" in cli("run run.db --move 'false {x}' -- echo 3", code=5).err
    finally:
        signal.signal(signal.SIGCHLD, previous)
    assert readings() == []


@pytest.mark.parametrize(
    "script",
    [
        "echo 'set 4.000125' > /dev/stdout; echo 3.25",
        "exec > /dev/stdout; echo 'set 4.000125' | tee /dev/stdout; echo 3.25",
        "echo 3.25; : > /dev/stdout",
        "seq 100000; seq 100000 | tr -d 0-9 >&2; echo 3.25",
    ],
)
def test_the_reading_is_the_last_line_however_it_was_written(cli, script):
    new_run()
    cli("run run.db -- sh -c", script, "{x}")
    assert readings() == [(4, 3.25)]


def test_a_server_that_the_program_leaves_behind_neither_holds_up_the_run_nor_dies_of_its_end(cli):
    new_run()
    server = "for i in $(seq 3000); do [ -e over ] && break; sleep 0.02; done; seq 100000 && touch survived"
    cli("run run.db -- sh -c", f"({server}) & echo 3", "{x}")
    Path("over").touch()
    assert readings() == [(4, 3)]
    assert appears("survived")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("log", ["> /dev/full 2>&1", ">&- 2>&-"])
def test_the_rig_retreats_although_the_log_cannot_be_written(log):
    new_run(budget=5, sweeps=True)
    read = 'if [ "$(cat at)" = 4 ]; then echo 3; else echo -5; fi'
    command = [*DELTASAFE, "run", "run.db", "--move", "sh -c 'echo $0 > at' {x}", "--", "sh", "-c", read]
    assert subprocess.run(["sh", "-c", f'exec "$@" {log}', "sh", *command]).returncode == 4
    assert readings()[-1][1] == -5
    assert Path("at").read_text() == "4\n"


def test_a_signal_that_comes_while_the_program_is_starting_reaches_it(monkeypatch):
    def start_slowly(*arguments, start=subprocess.Popen, **options):
        child = start(*arguments, **options)
        assert appears("started")
        signal.raise_signal(signal.SIGTERM)
        return child

    new_run()
    monkeypatch.setattr(subprocess, "Popen", start_slowly)
    with pytest.raises(processes.Stopped), processes.supervising():
        programs.execute(RAMPING.split(), 60)
    assert Path("made_safe").exists()
