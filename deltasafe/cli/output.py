"""What a program writes: collecting the end of it, and turning that into lines of text."""

from __future__ import annotations

import locale
import os
import select
import subprocess
import tempfile
import threading
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

_TAIL = 65_536  # bytes of output that are looked at
Stream = tuple[int, bytearray]
"""The descriptor to give the program, and the bytes. Once the block ends, they hold its first two and its tail."""


@contextmanager
def into_pipe() -> Iterator[Stream]:
    """For POSIX. A file would not do: a program that opens /dev/stdout would write over its own output."""
    source, sink = os.pipe()
    # A process that the program leaves behind keeps the pipe open, so a mark ends the output instead.
    data, mark = bytearray(), uuid.uuid4().bytes

    def collect() -> None:
        while (end := data.find(mark)) < 0:
            if len(data) > 3 * _TAIL:
                del data[2 : 2 + _TAIL]
            data.extend(os.read(source, _TAIL))
        del data[end:]

    collector = threading.Thread(target=collect, daemon=True)
    collector.start()
    try:
        yield sink, data
    finally:
        os.set_blocking(sink, True)  # the program may have changed that
        os.write(sink, mark)
        collector.join()
        os.close(sink)
        _discard_the_rest(source)
        os.close(source)


def _discard_the_rest(source: int) -> None:
    """Leave the pipe a reader, or a process that stays behind, such as a server, would die at its next write."""
    readable, _, _ = select.select([source], [], [], 0)
    if not readable or os.read(source, 1):
        reader = ["/bin/sh", "-c", "exec 3<&0; cat <&3 &"]
        subprocess.run(reader, stdin=source, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0)


@contextmanager
def into_file() -> Iterator[Stream]:
    """For Windows."""
    data = bytearray()
    with tempfile.TemporaryFile() as file:
        yield file.fileno(), data
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        data.extend(file.read(2))
        file.seek(max(size - _TAIL, 2))
        data.extend(file.read())


def last_lines(data: bytearray, names: Collection[str]) -> list[str]:
    """Those that are not blank. `names` are those that the program may print."""
    tail = bytes(data[-_TAIL:])
    if wide := {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(bytes(data[:2])):
        tail = tail.decode(wide, "replace").encode()
    lines = (_decoded(line, names).lstrip("\ufeff") for line in tail.splitlines())
    return [line for line in lines if line.strip()]


def _decoded(line: bytes, names: Collection[str]) -> str:
    """A program does not say which encoding it writes. Of the likely ones, take the first that spells most names."""
    readable = []
    for encoding in ("utf-8", locale.getencoding(), "cp1252", "oem", "cp437"):
        with suppress(UnicodeError, LookupError):
            readable.append(line.decode(encoding))
    return max(readable, key=lambda text: sum(name in text for name in names))
