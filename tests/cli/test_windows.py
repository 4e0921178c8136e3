"""What can be simulated of Windows: its argument rules, its code pages, and its ways of ending a process."""

import ctypes
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deltasafe import InputError, open_run
from deltasafe.cli import hints, main, processes, programs
from deltasafe.text import notation

posix = pytest.mark.skipif(sys.platform == "win32", reason="stands in for Windows on another system")
CONFIG = """
bounds = { kp = [0, 8], "ΔT" = [-1, 1] }
safe_points = [{ kp = 1, "ΔT" = -0.25 }]
lipschitz = { kp = 1, "ΔT" = 1 }
noise_bound = 0.1
budget = 1
limits."T °C" = { lipschitz = { kp = 1, "ΔT" = 1 }, noise_bound = 0.1, at_most = 30 }
"""


@pytest.fixture
def rig(cli):
    Path("rig.toml").write_text(CONFIG, encoding="utf-16")
    cli("init run.db --config rig.toml")


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(programs, "WINDOWS", True)


def stored():
    with open_run("run.db") as run:
        return [(reading.x, reading.y, reading.signals) for reading in run.readings]


def in_cp1252(monkeypatch, *words):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert main(words) == 0
    return out.buffer.getvalue()


READING = [({"kp": 1, "ΔT": -0.25}, 2, {"T °C": 20})]


def test_pairs_and_an_export_survive_a_code_page_that_lacks_their_letters(cli, rig, monkeypatch):
    assert cli("ask run.db --pairs").out == "kp=1,ΔT=-0.25\n"
    cli("tell run.db --signal 'T °C=20'", in_cp1252(monkeypatch, "ask", "run.db", "--pairs").decode("cp1252"), "2")
    Path("out.csv").write_bytes(in_cp1252(monkeypatch, "export", "run.db"))
    os.remove("run.db")
    cli("init run.db --config rig.toml")
    cli("import run.db out.csv")
    assert stored() == READING


names = st.text(st.sampled_from('a1=, {\\xΔ"-'), min_size=1).filter(lambda name: name == name.strip())


@given(st.dictionaries(names, st.floats(-1e30, 1e30), min_size=1, max_size=4))
def test_any_setting_comes_back_from_its_pairs_exactly(x):
    assert notation.value("X", notation.show(x, as_pairs=True)) == x


@pytest.mark.parametrize(
    ("x", "cause"),
    [("{kp: 1, ki: 2}", "pairs such as"), ("kp=1,5", "decimal mark"), ("kp=1,kp=2", "twice"), ("kp=", "kp in X")],
)
def test_a_mangled_setting_is_refused_with_its_cause(cli, rig, x, cause):
    assert cause in cli("tell run.db", x, "2", code=2).err


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "utf-8-sig", "utf-16"])
def test_a_program_may_print_in_a_code_page_and_take_placeholders_without_braces(cli, rig, encoding):
    line = json.dumps({"y": 2, "T °C": 20}, ensure_ascii=False).encode(encoding)
    program = f"import sys; assert sys.argv[1:] == ['kp=1,ΔT=-0.25', '1']; sys.stdout.buffer.write({line})"
    cli("run run.db --pairs --", sys.executable, "-c", program, "__x__", "__kp__")
    assert stored() == READING


def test_braces_that_powershell_rewrote_are_recognized(cli, rig):
    assert "write __kp__ instead" in cli("run run.db -- measure -encodedCommand eAA= -inputFormat xml", code=2).err


@posix
def test_python_is_the_activated_environment_s_or_else_our_own(windows, folder, monkeypatch):
    (other := folder / "python").touch(0o755)
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.delenv("CONDA_PREFIX", raising=False)
    monkeypatch.delenv("VIRTUAL_ENV", raising=False)
    assert programs.located("python") == sys.executable
    monkeypatch.setenv("VIRTUAL_ENV", str(folder))
    assert programs.located("python") == str(other)


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"C:\runs\a.db", r"C:\runs\a.db"),
        ("my run's.db", '"my run\'s.db"'),
        ("kp=1,ki=2", '"kp=1,ki=2"'),
        ("a&b", '"a&b"'),
        ("-1.5", '"-1.5"'),
        ('a "b\\', subprocess.list2cmdline(['a "b\\'])),
    ],
)
def test_hints_are_quoted_for_cmd_and_powershell(windows, word, typed):
    assert hints.quoted(word) == typed


def test_a_move_command_keeps_its_backslashes(windows):
    assert programs.split("--move", r"'C:\My rig\move.bat' .\a#1 __x__") == [r"C:\My rig\move.bat", r".\a#1", "__x__"]


SLEEPER = [sys.executable, "-S", "-c", "import time; time.sleep(60)"]


@posix
def test_a_timeout_ends_the_tree_before_its_root_and_then_the_job(windows, folder, monkeypatch):
    (folder / "taskkill").write_text('#!/bin/sh\nkill -0 "$4" && echo "$@" > asked')
    (folder / "taskkill").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder))
    calls = []

    def function(name, returns):
        return lambda *given: calls.append((name, *(getattr(a, "value", a) for a in given))) or returns

    returns = {"CreateJobObjectW": 7, "OpenProcess": 8, "AssignProcessToJobObject": 1, "TerminateJobObject": 1}
    kernel = SimpleNamespace(**{name: function(name, code) for name, code in (returns | {"CloseHandle": 1}).items()})
    monkeypatch.setattr(ctypes, "WinDLL", lambda name: kernel, raising=False)
    assert programs.execute(SLEEPER, 0.05) == ("", "timed out after 0.05 s")
    *flags, pid = Path("asked").read_text().split()
    assert flags == ["/F", "/T", "/PID"]
    assert calls[1:] == [
        ("OpenProcess", 0x101, False, int(pid)),
        ("AssignProcessToJobObject", 7, 8),
        ("TerminateJobObject", 7, 1),
        ("CloseHandle", 8),
        ("CloseHandle", 7),
    ]


@posix
def test_the_run_stops_if_the_tree_cannot_be_ended(windows, folder, monkeypatch):
    monkeypatch.setenv("PATH", str(folder))
    with pytest.raises(InputError, match="may still be driving the rig"):
        programs.execute(SLEEPER, 0.05)


def test_the_wait_for_a_program_comes_in_slices_between_which_ctrl_c_is_heard():
    waits = []
    child = SimpleNamespace(poll=lambda: 0 if len(waits) == 3 else None, wait=waits.append, returncode=0)
    assert processes.wait(child, 3600)
    assert waits == [0.1] * 3


@posix
def test_a_program_behind_a_wrapper_gets_its_time_to_make_the_rig_safe(folder):
    tidy = "import os, signal, time\ntry:\n os.kill(int(os.sys.argv[1]), signal.SIGUSR1); time.sleep(60)\n"
    tidy += "finally: time.sleep(0.1); open('tidied', 'w')"
    wrapper = "import os, signal, subprocess, sys; signal.signal(2, signal.default_int_handler);"
    wrapper += "subprocess.Popen(sys.argv[1:]); signal.signal(2, lambda *_: os._exit(1)); os.wait()"
    command = [sys.executable, "-S", "-c", wrapper, sys.executable, "-S", "-c", tidy, str(os.getpid())]
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        programs.execute(command, 60)
    signal.signal(signal.SIGUSR1, previous)
    assert Path("tidied").exists()
