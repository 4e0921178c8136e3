"""Stopping a program, with all that it started, in such a way that it can first make the rig safe."""

from __future__ import annotations

import ctypes
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from deltasafe.core.errors import InputError

_GRACE = 5  # seconds that a stopped program gets to make the rig safe
_SLICE = 0.1  # seconds: on Windows, Ctrl-C is heard only between two waits
# Each of these would end deltasafe, and leave the program running.
_FATAL = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
_SURVIVORS = "Could not end all that the program started, so it may still be driving the rig."
Child = subprocess.Popen[bytes]


class Stopped(KeyboardInterrupt):
    """A signal other than Ctrl-C has asked deltasafe to end."""


def wait(child: Child, seconds: float) -> bool:
    """Whether the program has ended in time."""
    deadline = time.monotonic() + seconds
    while child.poll() is None and (left := deadline - time.monotonic()) > 0:
        with suppress(subprocess.TimeoutExpired):
            child.wait(min(left, _SLICE))
    return child.returncode is not None


@contextmanager
def posix_tree(child: Child) -> Iterator[Callable[[bool], None]]:
    """Gives the call that stops a program which leads a session: Ctrl-C first, which lets a script clean up."""
    sessions = {child.pid}

    def ends_after(number: int) -> bool:
        for group in _process_groups(sessions):
            with suppress(OSError):
                os.killpg(group, number)
        # A wrapper may be gone at once, while the program that it started is still making the rig safe.
        deadline = time.monotonic() + _GRACE
        while (groups := _process_groups(sessions)) and time.monotonic() < deadline:
            time.sleep(0.02)
        return not groups

    def stop(interrupted: bool) -> None:
        try:
            ends_after(signal.SIGINT)
        finally:
            if not ends_after(signal.SIGKILL):
                raise InputError(_SURVIVORS)
            child.wait()

    yield stop


def _process_groups(sessions: set[int]) -> set[int]:
    """The process groups that still run in these sessions. A session that one of their processes started is added."""
    found = {}
    for pid, parent in _parents().items():
        with suppress(OSError):  # it has just ended
            found[pid] = parent, os.getsid(pid), os.getpgid(pid)
    while True:
        members = {pid: group for pid, (_, session, group) in found.items() if session in sessions}
        started = {session for parent, session, _ in found.values() if parent in members}
        if started <= sessions:
            return set(members.values())
        sessions |= started


def _parents() -> dict[int, int]:
    """The parent of each process that has not ended. A small Linux has no ps, and other systems have no /proc."""
    rows = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, ValueError):
            state, parent, *_ = stat.read_bytes().rpartition(b")")[2].split()
            rows.append([stat.parent.name.encode(), parent, state])
    if not rows:
        table = subprocess.check_output(["/bin/ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "stat="])
        rows = [line.split() for line in table.splitlines()]
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith(b"Z")}


@contextmanager
def windows_tree(child: Child) -> Iterator[Callable[[bool], None]]:
    """The same for Windows. taskkill follows living parents, and a job also holds those whose parent has gone."""

    def stop(interrupted: bool) -> None:
        try:
            if interrupted:  # the console has sent Ctrl-C to the program too
                wait(child, _GRACE)
        finally:
            ended = [child.poll() is not None or _taskkill(child.pid), end_job()]
            child.kill()
            child.wait()
        if not any(ended):
            raise InputError(_SURVIVORS)

    with _job(child.pid) as end_job:
        yield stop


def _taskkill(pid: int) -> bool:
    try:
        command = ["taskkill", "/F", "/T", "/PID", str(pid)]
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


@contextmanager
def _job(pid: int) -> Iterator[Callable[[], bool]]:
    """Put a process, and so all that it starts from now on, in a job. Gives the call that ends them all."""
    if (load := getattr(ctypes, "WinDLL", None)) is None:
        yield lambda: False
        return
    kernel, handle = load("kernel32"), ctypes.c_void_p
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = handle
    set_quota_and_terminate = 0x0100 | 0x0001
    job = handle(kernel.CreateJobObjectW(None, None))
    process = handle(kernel.OpenProcess(set_quota_and_terminate, False, pid))
    try:
        joined = kernel.AssignProcessToJobObject(job, process)
        yield lambda: bool(joined and kernel.TerminateJobObject(job, 1))
    finally:
        kernel.CloseHandle(process)
        kernel.CloseHandle(job)


@contextmanager
def signals_held() -> Iterator[Callable[[], None]]:
    """Put off the signals that would end deltasafe, and give the call that lets them through.

    A signal that came while a program was starting, before it could be stopped, would leave it running.
    """
    arrived: list[int] = []

    def deliver() -> None:
        for number in arrived:
            signal.raise_signal(number)

    with ExitStack() as restore:
        restore.callback(deliver)
        for name in ("SIGINT", *_FATAL):
            number = getattr(signal, name, None)
            if number is not None and callable(signal.getsignal(number)):
                restore.callback(signal.signal, number, signal.signal(number, lambda came, _: arrived.append(came)))
        yield restore.close


@contextmanager
def supervising() -> Iterator[None]:
    """Make sure that we hear how a program ended, and that whatever stops us reaches it as SIGINT.

    The program has its own session, so a kill, a key or a closed terminal must be passed on to it.
    """

    def stop(*_: object) -> None:
        raise Stopped

    with ExitStack() as restore:
        for name in _FATAL:
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) == signal.SIG_DFL:
                restore.callback(signal.signal, number, signal.signal(number, stop))
        # A daemon may start us with SIGCHLD ignored. Every program would then seem to have exited with 0.
        if hasattr(signal, "SIGCHLD") and signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN:
            restore.callback(signal.signal, signal.SIGCHLD, signal.signal(signal.SIGCHLD, signal.SIG_DFL))
        # A script starts `deltasafe run ... &` with SIGINT ignored, and the program would inherit that. A handler is
        # not inherited, so with one that does nothing we stay deaf to the script's Ctrl-C, and the program does not.
        if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
            restore.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, lambda *_: None))
        # A blocked SIGINT would be inherited too.
        if hasattr(signal, "pthread_sigmask"):
            mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
            restore.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
