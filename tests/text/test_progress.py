"""The line that shows slow work on a terminal. The clock is made up, so nothing here waits."""

import io
import itertools
import sys

import pytest

from deltasafe.simulation import slopes_from_model
from deltasafe.text import progress
from deltasafe.text.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def watch(monkeypatch, stream, seconds_a_call):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "monotonic", itertools.count(0, seconds_a_call).__next__)
    return stream


def work(count, total=None):
    done = []
    with Progress("Calls", total) as shown:
        for piece in range(count):
            shown.advance()
            done.append(piece)
    return done


def test_slow_work_rewrites_one_line_and_then_clears_it(monkeypatch):
    terminal = watch(monkeypatch, Terminal(), 1)
    work(3, total=3)
    assert terminal.getvalue().split("\r") == ["", "Calls: 2 of 3 (2 s)", "Calls: 3 of 3 (3 s)", " " * 19, ""]


def test_quick_work_is_silent(monkeypatch):
    terminal = watch(monkeypatch, Terminal(), 0.001)
    work(1000)
    assert terminal.getvalue() == ""


def test_a_log_gets_nothing(monkeypatch):
    log = watch(monkeypatch, io.StringIO(), 1)
    work(10)
    assert log.getvalue() == ""


def test_the_line_is_cleared_before_an_error_is_shown(monkeypatch):
    terminal = watch(monkeypatch, Terminal(), 2)

    def interrupted():
        with Progress("Calls", None) as shown:
            shown.advance()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert terminal.getvalue().split("\r") == ["", "Calls: 1 (2 s)", " " * 14, ""]


@pytest.mark.parametrize("is_missing", [False, True])
def test_a_closed_or_missing_stream_does_not_stop_the_work(monkeypatch, is_missing):
    closed = Terminal()
    closed.close()
    watch(monkeypatch, None if is_missing else closed, 1)
    assert work(5) == [0, 1, 2, 3, 4]


def test_slopes_from_model_counts_its_calls(monkeypatch):
    terminal, calls = watch(monkeypatch, Terminal(), 1), []
    slopes_from_model(lambda x: calls.append(x) or 2 * x, bounds=(0, 1), safe_points=[0.1], at_most=1)
    *_, last, cleared, _ = terminal.getvalue().split("\r")
    assert last.startswith(f"slopes_from_model, calls of the model: {len(calls):,} (")
    assert cleared == " " * len(last)
