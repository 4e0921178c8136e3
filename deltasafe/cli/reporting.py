"""The commands that show a run in a file: `report` and `plot`. Each docstring is the command's help."""

from __future__ import annotations

import io
import math
import os
import shutil
import time
import uuid
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from deltasafe.cli import console, hints
from deltasafe.cli.console import say
from deltasafe.core import checks
from deltasafe.core.errors import InputError, StorageError
from deltasafe.plot import picture
from deltasafe.plot.scene import Scene
from deltasafe.report import page
from deltasafe.report.markup import Html
from deltasafe.report.source import Source, Stored
from deltasafe.search.base import seconds, state_of
from deltasafe.storage.run import open_run
from deltasafe.tables.readings import require_no_database
from deltasafe.text import notation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff")
_POLL = 1.0  # seconds between looks at the run file
_HEARTBEAT = 30.0  # the page is rewritten this often, since drift ages it and its reader must see that it lives


def report(args: Namespace) -> None:
    """Write one self-contained web page about the run.

    With --watch, it is rewritten as the run goes on, and a browser that has it open follows. Ctrl-C ends that.
    The browser keeps your place, and waits while you scroll or select text. The watcher outlasts the search's end,
    since a revision may follow, and keeps trying while the run file is out of reach.
    """
    if Path(args.file).suffix.lower() not in (".html", ".htm"):
        raise checks.refuse("The report's file", args.file, "named with the ending .html")
    _require_writable(args.file)
    writer = Writer(args)
    writer.update()
    try:
        if not picture.available():
            say(f"The page has no picture. {picture.MISSING}")
        advice = " Open it in a browser; it follows the run until Ctrl-C." if args.watch else ""
        say(f"Wrote {args.file}.{advice}")
        with console.quiet():
            took = 0.0
            while args.watch:
                # However long the run, the program that measures keeps at least half of a processor.
                time.sleep(max(_POLL, took))
                started = time.monotonic()
                writer.keep_up()
                took = time.monotonic() - started
    finally:
        if args.watch:
            with suppress(StorageError, InputError):
                writer.write(following=False)


class Writer:
    """Keeps a page in step with a run file."""

    def __init__(self, args: Namespace) -> None:
        self._args = args
        self._source: Source | None = None
        self._shown: Stored | None = None
        self._body = Html()
        self._as_of = -math.inf  # when the page was last brought up to date
        self._trouble = ""  # why it is out of date

    def update(self) -> None:
        """Rewrite the page if the run has changed, its open ask has expired, or a heartbeat is due."""
        source = self._source or Source(Path(self._args.run))
        self._source = None  # until the read succeeds, so that a run file which was replaced is opened afresh
        stored = source.read()
        self._source = source
        now, expires = time.time(), stored.state.expires
        aged = abs(now - self._as_of) >= _HEARTBEAT or (expires is not None and self._as_of <= expires < now)
        if stored is not self._shown or (aged and stored.state.problem.drifts):
            scene = Scene(stored.state, now)
            self._body = page.content(stored, scene, lambda part: hints.typed(part, self._args))
        if stored is not self._shown or aged:
            self._shown, self._as_of, self._trouble = stored, now, ""
            self.write(following=self._args.watch)

    def keep_up(self) -> None:
        """Either file may be out of reach for a while, or the run be replaced. Say so once, and try afresh."""
        known = self._trouble
        try:
            self.update()
        except (StorageError, InputError, OSError) as error:
            self._shown, self._trouble = None, f"This page is out of date. {error}"
            if self._trouble != known:
                say(f"deltasafe: warning: {error}")
                with suppress(StorageError, InputError):
                    self.write(following=True)

    def write(self, *, following: bool) -> None:
        title = Path(self._args.run).name
        text = page.document(title, self._body, self._as_of, following=following, trouble=self._trouble)
        _replace(self._args.file, text.encode())


def _require_writable(file: str) -> Path:
    """Refuse a file that cannot or must not be written. Returns its real path, with links followed."""
    path = Path(os.path.realpath(file))
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {file}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {file}: it is not a plain file.")
    require_no_database(path)
    return path


def _replace(file: str, content: bytes) -> None:
    """Write the file atomically, so that a browser sees the old page or the new one, and never a part."""
    draft = Path(os.path.realpath(file)).with_name(f".deltasafe-{uuid.uuid4().hex}.tmp")
    try:
        path = _require_writable(file)
        draft.write_bytes(content)
        with suppress(OSError):
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write {file}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def plot(args: Namespace) -> None:
    """Save a picture of the run. It needs matplotlib."""
    with open_run(args.run) as run:
        scene = Scene(state_of(run), seconds(notation.moment(args.time)))
    save_picture(picture.offscreen(scene), args.file)


def picture_format(file: str) -> str:
    """The format that the name's ending gives. Raises if the picture could not be saved there."""
    picture.require_matplotlib()
    if (ending := Path(file).suffix[1:].lower()) not in _FORMATS:
        raise checks.refuse("The picture's file", file, f"named with one of the endings {', '.join(_FORMATS)}")
    if not Path(file).parent.is_dir():
        raise InputError(f"Cannot write {file}: the folder {Path(file).parent} does not exist.")
    require_no_database(Path(file))
    return ending


def save_picture(ax: Axes, file: str) -> None:
    content = io.BytesIO()
    ax.figure.canvas.print_figure(content, format=picture_format(file), dpi=110)
    Path(file).write_bytes(content.getvalue())
