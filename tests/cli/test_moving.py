import json
import math
import re
from itertools import pairwise

import pytest

from deltasafe import StorageError
from deltasafe.cli import moving, programs

INIT = "init run.db --bounds 0 20 --safe-point 4 --lipschitz 1 --noise-bound 0.05 --threshold 0 --budget 12 --sweeps"
RUN = "run run.db --move 'move {x}' -- measure"


class Rig:
    """Stands in for the two programs. It is safe from about 1 to 13."""

    def __init__(self):
        self.path, self.mishap = [4.0], lambda x: None

    def signal(self, x):
        return 2 - (x - 7) ** 2 / 18

    def execute(self, command, timeout, names=()):
        if command[0] == "measure":
            return str(self.signal(self.path[-1])), ""
        if fault := self.mishap(float(command[1])):
            return "", fault
        self.path.append(float(command[1]))
        return "", ""


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(programs, "execute", (rig := Rig()).execute)
    return rig


def status(cli):
    return json.loads(cli("status run.db --json").out)


def longest(path):
    return max(abs(a - b) for a, b in pairwise(path))


def test_a_sweeping_run_does_not_start_without_a_way_to_move(cli, rig):
    cli(INIT)
    assert "--move" in cli("run run.db -- measure {x}", code=2).err
    assert status(cli)["open_ask"] is None


def test_the_rig_ends_at_the_recommendation_and_a_later_run_starts_from_there(cli, rig):
    cli(INIT, "--max-step", "0.5", "--budget", "8")
    cli(RUN)
    assert rig.path[-1] == status(cli)["x"] == status(cli)["position"]
    stops = cli("route run.db --end 4").out.split()
    assert longest([rig.path[-1], *map(float, stops)]) <= 0.5
    assert stops[-1] == "4"
    cli("revise run.db --budget 14")
    cli(RUN)
    assert longest(rig.path) <= 0.5
    assert min(map(rig.signal, rig.path)) > 0
    assert "not covered" not in cli("audit run.db").out


def test_after_an_alarm_the_rig_retreats_in_steps_and_says_so(cli, rig):
    cli(INIT, "--max-step", "0.5")
    rig.signal = lambda x: -1 if abs(x - 4) > 1.2 else 1 + (x - 4) / 2
    said = cli(RUN, code=4).err
    assert said.index("A LIMIT WAS CROSSED") < said.index("retreats the way that it came")
    assert said.endswith("The rig is at x = 4.\n")
    assert rig.path[-1] == 4
    assert longest(rig.path) <= 0.5
    assert "`deltasafe route run.db --retreat`" in cli("route run.db", code=5).err
    moves = len(rig.path)
    cli(RUN, code=4)
    assert len(rig.path) == moves


@pytest.mark.parametrize("interrupt", [False, True])
def test_a_move_that_is_cut_short_measures_nothing_and_is_taken_up_from_the_last_stop(cli, rig, interrupt):
    def mishap(x):
        if len(rig.path) == 5 and interrupt:
            raise KeyboardInterrupt
        return "exit code 1: stalled" * (len(rig.path) == 5)

    cli(INIT)
    rig.mishap = mishap
    assert "may be anywhere between" in cli(RUN, code=130 if interrupt else 5).err
    assert (reached := rig.path[-1]) == status(cli)["position"]
    assert status(cli)["measurements"] < 5
    rig.mishap = lambda x: None
    cli(RUN)
    assert rig.path[5] == reached
    cli("audit run.db")


def test_a_route_that_expires_on_the_way_is_not_followed_further(cli, rig, monkeypatch):
    cli(INIT, "--drift", "0.1")
    real = moving.seconds
    monkeypatch.setattr(moving, "seconds", lambda time: real(time) + 700 * (len(rig.path) > 1))
    assert "--valid-for" in cli(RUN, code=5).err
    assert status(cli)["measurements"] == 0


def test_without_sweeps_the_rig_jumps_between_safe_regions_with_one_warning(cli, rig):
    cli(INIT, "--no-sweeps", "--safe-point", "17")
    rig.signal = lambda x: math.cos((x - 4) * 2 * math.pi / 13)
    assert cli(RUN).err.count("the way is not covered") == 1


def test_ask_points_to_the_route_when_the_way_is_not_straight(cli, rig):
    cli(INIT, "--bounds", "4", "40", "--budget", "6")
    rig.signal = lambda x: 1 + (x - 4) / 10
    cli(RUN)
    cli("revise run.db --budget 20")
    asked = cli(re.search("`deltasafe (.*)`", cli("route run.db --end 4").err)[1])
    stops = cli("route run.db").out.split()
    assert len(stops) > 1
    assert stops[-1] == asked.out.strip()
    assert "Do not go straight there" in asked.err


def test_a_retreat_goes_on_although_its_stops_cannot_be_stored(cli, rig, monkeypatch):
    def note_move(search, stop):
        if search.done:
            raise StorageError("The disk is full.")
        store(search, stop)

    store = moving.note_move
    monkeypatch.setattr(moving, "note_move", note_move)
    cli(INIT, "--max-step", "0.5")
    rig.signal = lambda x: -1 if abs(x - 4) > 1.2 else 1 + (x - 4) / 2
    said = cli(RUN, code=4).err
    assert said.count("The disk is full") > 1
    assert said.endswith("The rig is at x = 4.\n")
    assert rig.path[-1] == 4
