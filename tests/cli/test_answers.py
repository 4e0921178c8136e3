"""What `deltasafe run` makes of a program's last line."""

import json

import pytest

from deltasafe import Limit, SafeTuner, open_run
from deltasafe.cli import programs

START = {"x": 1, "y": 1}


@pytest.fixture
def stage(cli, monkeypatch):
    """Runs an XY stage whose program prints one object. Returns the messages and the closed run."""

    def run(printed, fault="", *, knobs="xy", limit="T", move="", code=0):
        slopes = dict.fromkeys(knobs, 1)
        limits = {limit: Limit(at_most=3, lipschitz=slopes, noise_bound=0.01)}
        tuner = SafeTuner(bounds=dict.fromkeys(knobs, (0, 10)), safe_points=[slopes], limits=limits, budget=1)
        open_run("run.db", tuner).close()
        answer = {"measure": (json.dumps(printed), fault), "move": ("", "")}
        monkeypatch.setattr(programs, "execute", lambda command, *_: answer[command[0]])
        said = cli(f"run run.db {move} -- measure", *(f"{{{knob}}}" for knob in knobs), code=code).err
        with open_run("run.db") as run:
            return said, run

    return run


def counted(run):
    return [(reading.x, reading.y, reading.signals) for reading in run.readings if not reading.discarded]


@pytest.mark.parametrize(("knobs", "limit"), [("xy", "T"), ("ab", "y")])
def test_y_is_refused_where_it_could_be_the_objective_or_something_else(stage, knobs, limit):
    said, run = stage({"y": 2, "T": 1}, knobs=knobs, limit=limit)
    assert 'Print the objective as "objective"' in said
    assert counted(run) == []


@pytest.mark.parametrize(
    ("printed", "x"),
    [
        ({"objective": 8, "T": 1}, START),
        ({"objective": 8, "T": 1, "y": 1.25}, {"x": 1, "y": 1.25}),
        ({"objective": 8, "signals": {"T": 1, "y": 9}, "x": 1.25}, {"x": 1.25, "y": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
def test_beside_the_objective_y_is_the_knob(stage, printed, x):
    assert counted(stage(printed)[1]) == [(x, 8, {"T": 1})]


@pytest.mark.parametrize(
    ("printed", "fault"),
    [
        ({"y": 8, "T": 1}, ""),
        ({"objective": 8, "T": 1, "x": "stalled"}, ""),
        ({"T": 1}, "exit code 1"),
        ({"T": 1, "x": 1}, "timed out"),
    ],
)
def test_values_from_a_guessed_setting_are_kept_and_prove_nothing(stage, printed, fault):
    _, run = stage(printed, fault)
    assert [(reading.signals, reading.discarded) for reading in run.readings] == [({"T": 1}, True)] * 3
    assert not run.result().is_safe({"x": 1, "y": 1.5})


@pytest.mark.parametrize("printed", [{"y": 8, "T": 95}, {"objective": 8, "T": 95, "x": None}])
def test_a_crossing_at_a_guessed_setting_still_raises_the_alarm(stage, printed):
    assert counted(stage(printed, code=4)[1])[0][::2] == (START, {"T": 95})


@pytest.mark.parametrize(("printed", "move"), [({"a": 1, "b": 1}, ""), ({}, "--move 'move {x}'")])
def test_values_of_a_program_that_failed_count_where_the_setting_is_known(stage, printed, move):
    _, run = stage({"T": 1} | printed, "exit code 1", knobs="ab", move=move)
    assert counted(run)[0] == ({"a": 1, "b": 1}, None, {"T": 1})


def test_a_read_back_that_names_no_knob_is_not_passed_over(stage):
    said, run = stage({"y": 8, "T": 1, "x": [5, 5]}, knobs="ab")
    assert "x must be a dict by knob name" in said
    assert counted(run) == []
