import pytest

from deltasafe.benchmark import drift, families, kinds, learning, moves, speed
from deltasafe.benchmark import sections as bench
from deltasafe.benchmark.surfaces import SURFACES
from deltasafe.cli import main
from deltasafe.simulation.curves import CURVES


def rows(lines):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|")]


@pytest.fixture
def small(monkeypatch):
    for name, value in {
        "CURVES": CURVES[2:3],
        "SURFACES": SURFACES[6:7],
        "BUDGETS": (10,),
        "KNOB_BUDGETS": (8,),
    }.items():
        monkeypatch.setattr(bench, name, value)


def test_the_bench_command_prints_each_method_and_draws_them(small, folder, capsys):
    assert main(["bench", "curves", "knobs", "--runs", "1", "--plot", "regret.png"]) == 0
    found = [row for row in rows(capsys.readouterr().out.splitlines()) if row[0] in ("8", "10", "none")]
    assert [row[1] for row in found] == ["guided", "LoSBO", "paper", "guided", "paper", "SafeTuner", "LoS-GP-UCB"]
    assert {row[2] for row in found} == {"0"}
    assert [row[3] for row in found if row[0] == "10"] == ["10.0"] * 3
    assert (folder / "regret.png").exists()


def test_the_other_sections_add_up(small):
    problem, total = rows(bench.published(1))
    assert problem[1:] == total[1:]
    assert problem[2::2] == ["44", "19"]
    assert [sum(float(share[:-1]) for share in row[3:]) for row in rows(bench.mistakes(1))] == [100] * 4


def test_the_speed_section_reports_every_size(monkeypatch):
    for name, value in {"CURVES": CURVES[6:7], "_COUNTS": (20,), "_SIZES": ((2, 20),), "_STEPS": 2}.items():
        monkeypatch.setattr(speed, name, value)
    assert [row[0] for row in rows(speed.speed())] == ["guided", "LoSBO", "20", "2"]


@pytest.fixture
def one_kind(monkeypatch):
    for module in (families, kinds, learning):
        monkeypatch.setattr(module, "KINDS", {"smooth": families.KINDS["smooth"]})


def test_the_families_total_is_the_mean_of_the_kinds(one_kind):
    smooth, total = rows(kinds.families(1))
    assert (smooth[:2], total[0]) == (["smooth", "0"], "all")
    assert smooth[1:] == total[1:]


def test_each_heuristic_is_a_constant_that_its_switch_changes():
    assert all(getattr(module, name) != off for module, name, off in kinds.ONE_KNOB + kinds.SEVERAL_KNOBS)


def test_the_heuristics_are_compared_on_each_set_of_problems(one_kind, monkeypatch):
    for name in ("ONE_KNOB", "SEVERAL_KNOBS", "CURVES", "SURFACES"):
        monkeypatch.setattr(kinds, name, getattr(kinds, name)[:1])
    assert [row[1] for row in rows(kinds.heuristics(1))] == [
        "random curves",
        "18 problems",
        "random surfaces",
        "8 surfaces",
    ]


def test_no_leg_is_unsafe_once_sweeps_is_stated(one_kind, monkeypatch):
    monkeypatch.setattr(moves, "BUDGET", 6)
    assert [row[3] for row in rows(moves.moves(1)) if row[1] != "neither"] == ["0"] * 4


def test_the_drifting_rig_keeps_the_stated_bounds_and_no_ask_is_unsafe(monkeypatch):
    monkeypatch.setattr(drift, "CURVES", CURVES[2:3])
    monkeypatch.setattr(drift, "LOOKS", (2, 8))
    assert [row[:2] for row in rows(drift.drift(1))] == [[method, "0"] for method in drift.METHODS]


def test_the_learning_section_has_a_row_for_each_method_and_kind(one_kind, monkeypatch):
    monkeypatch.setattr(learning, "BUDGET", 8)
    found = {row[0]: row[1:] for row in rows(learning.learning(1))}
    assert {*learning.METHODS, "smooth"} <= set(found)
    assert found["L"][:2] == found["L"][3:5] == ["0.0%", "0.0%"]
    assert found["smooth"][1:3] == [found[learning.LEARNT][2], found["L"][2]]
