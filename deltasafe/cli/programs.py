"""The user's programs: putting a setting into their arguments, running them, and ending all that they started."""

from __future__ import annotations

import ctypes
import locale
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

from attrs import frozen

from deltasafe.cli.console import say
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.problem.definition import Problem, Setting
from deltasafe.text import notation

WINDOWS = sys.platform == "win32"
_GRACE = 5  # seconds that a stopped program gets to make the rig safe
_SLICE = 0.1  # seconds: on Windows, Ctrl-C is heard only between two waits
_TAIL = 65_536  # bytes of output that are looked at
# PowerShell takes a bare {x} for a script block. No shell touches __x__.
_STYLES = ("{{{}}}", "__{}__")
Child = subprocess.Popen[bytes]


@frozen
class Template:
    """A command line with placeholders, such as {x}, for the setting."""

    words: list[str]
    style: str
    """Which of the two ways to write a placeholder it uses."""
    pairs: bool
    """Whether several knobs are written as kp=1,ki=0.1, and not as JSON."""

    @classmethod
    def checked(cls, title: str, words: list[str], problem: Problem, pairs: bool, exempt: Collection[str]) -> Template:
        """Refuse a command line that lacks a knob, since its readings would be filed under the wrong setting.

        `title` names it in the error, and `exempt` are the knobs that it need not set.
        """
        knobs, text = [knob.name for knob in problem.knobs], "\0".join(words)

        def mentioned(style: str) -> list[str]:
            whole = "x" not in knobs and style.format("x") in text
            return [name for name in knobs if whole or style.format(name) in text]

        style = max(_STYLES, key=lambda style: len(mentioned(style)))
        missing = [name for name in knobs if name not in (*mentioned(style), *exempt)]
        if "-encodedCommand" in words and "-inputFormat" in words and not mentioned(style):
            raise InputError(f"PowerShell has rewritten the braces: write {_STYLES[1].format(knobs[0])} instead.")
        if missing:
            raise InputError(f"{title} lack {', '.join(map(style.format, missing))}, so it would not get the setting.")
        return cls(words, style, pairs)

    def filled(self, x: Setting) -> list[str]:
        parts = {"x": x, **(x if isinstance(x, dict) else {})}
        texts = {self.style.format(name): notation.show(part, self.pairs) for name, part in parts.items()}
        pattern = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
        return [re.sub(pattern, lambda match: texts[match[0]], word) for word in self.words]


def execute(command: list[str], timeout: float, names: Collection[str] = ()) -> tuple[str, str]:
    """The program's last line of output, and why it failed, if it did. `names` are those that it may print."""
    # Files and not pipes, which a helper process that the program leaves behind could hold open.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        child = _start(command, out, err)
        with _windows_tree(child) if WINDOWS else _posix_tree(child) as stop:
            try:
                ended = _wait(child, timeout)
            except BaseException:
                stop(True)
                raise
            if not ended:
                stop(False)
        complaints, output = _tail(err, names), _tail(out, names)
    fault = ""
    if not ended:
        fault = f"timed out after {timeout:g} s"
    elif child.returncode:
        fault = f"exit code {child.returncode}"
    if complaints:
        say("\n".join(complaints))
    if fault and complaints:
        fault += f": {checks.shortened(complaints[-1])}"
    return output[-1] if output else "", fault


def split(name: str, line: str) -> list[str]:
    """A command that was given as one argument. On Windows a backslash is part of a path."""
    try:
        lexer = shlex.shlex(line, posix=True)
        lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", "" if WINDOWS else "\\"
        words = list(lexer)
    except ValueError as error:
        raise InputError(f"{name} cannot be split into words: {str(error).lower()}.") from None
    if not words:
        raise InputError(f'{name} needs a command, as in: {name} "./move {{x}}"')
    return words


def located(program: str) -> str:
    """The file to start. Left to itself, Windows looks beside the base interpreter first, and only for an .exe."""
    found = shutil.which(program)
    if program.lower() in ("python", "python.exe"):
        activated = os.environ.get("VIRTUAL_ENV") or os.environ.get("CONDA_PREFIX")
        if not found or (WINDOWS and not activated):
            return sys.executable
    return found if WINDOWS and found else program


def _start(command: list[str], out: IO[bytes], err: IO[bytes]) -> Child:
    # On Windows, Python writes to a file in a code page that may lack the letters of a signal's name.
    environment = {"PYTHONIOENCODING": "utf-8", **os.environ} if WINDOWS else None
    try:
        return subprocess.Popen(
            [located(command[0]), *command[1:]],
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env=environment,
            start_new_session=not WINDOWS,
        )
    except OSError as error:
        raise InputError(f"Cannot start {command[0]!r}: {error.strerror}.") from None


def _wait(child: Child, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while child.poll() is None and (left := deadline - time.monotonic()) > 0:
        with suppress(subprocess.TimeoutExpired):
            child.wait(min(left, _SLICE))
    return child.returncode is not None


@contextmanager
def _posix_tree(child: Child) -> Iterator[Callable[[bool], None]]:
    """Gives the call that stops the program's process group: Ctrl-C first, which lets a script clean up."""

    def stop(interrupted: bool) -> None:
        deadline = time.monotonic() + _GRACE
        try:
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGINT)
                # A wrapper may be gone at once, while the program that it started is still making the rig safe.
                while time.monotonic() < deadline:
                    child.poll()
                    os.killpg(child.pid, 0)
                    time.sleep(0.01)
        finally:
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()

    yield stop


@contextmanager
def _windows_tree(child: Child) -> Iterator[Callable[[bool], None]]:
    """The same for Windows. taskkill follows living parents, and a job also holds those whose parent has gone."""

    def stop(interrupted: bool) -> None:
        try:
            if interrupted:  # the console has sent Ctrl-C to the program too
                _wait(child, _GRACE)
        finally:
            ended = [child.poll() is not None or _taskkill(child.pid), end_job()]
            child.kill()
            child.wait()
        if not any(ended):
            raise InputError("Could not end all that the program started, so it may still be driving the rig.")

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


def _tail(file: IO[bytes], names: Collection[str]) -> list[str]:
    file.seek(0)
    wide = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(file.read(2))
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
    data = file.read().decode(wide, "replace").encode() if wide else file.read()
    lines = (_decoded(line, names).lstrip("\ufeff") for line in data.splitlines())
    return [line for line in lines if line.strip()]


def _decoded(line: bytes, names: Collection[str]) -> str:
    """A program does not say which encoding it writes. Of the likely ones, take the first that spells most names."""
    readable = []
    for encoding in ("utf-8", locale.getencoding(), "cp1252", "oem", "cp437"):
        with suppress(UnicodeError, LookupError):
            readable.append(line.decode(encoding))
    return max(readable, key=lambda text: sum(name in text for name in names))


@contextmanager
def stopping_like_ctrl_c() -> Iterator[None]:
    """Make sure that whatever stops us reaches the program as SIGINT, so that it can make the rig safe.

    The program has its own process group, so a kill or a closed terminal must be passed on to it.
    """
    with ExitStack() as restore:
        for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) == signal.SIG_DFL:
                restore.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        # A script starts `deltasafe run ... &` with SIGINT ignored, and the program would inherit that. A handler is
        # not inherited, so with one that does nothing we stay deaf to the script's Ctrl-C, and the program does not.
        if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
            restore.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, lambda *_: None))
        # A blocked SIGINT would be inherited too.
        if hasattr(signal, "pthread_sigmask"):
            mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
            restore.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
