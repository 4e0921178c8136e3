import pytest

from deltasafe.benchmark import families, lab, learning, speed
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
    assert problem[3:] == ["44", "19"]
    assert [sum(float(share[:-1]) for share in row[3:]) for row in rows(bench.mistakes(1))] == [100] * 4


def test_the_speed_section_times_every_variant_at_every_size(monkeypatch):
    monkeypatch.setattr(speed, "SIZES", ((1, 20), (2, 20)))
    monkeypatch.setattr(speed, "STEPS", 2)
    found = rows(speed.speed())
    assert [row[:2] for row in found] == [["1", "20"], ["2", "20"]]
    assert all(len(row) == 9 and "nan" not in row for row in found)


def test_the_lab_table_has_every_method_and_a_mean_of_each_group(monkeypatch, capsys):
    scores = {"pump": [0.1, True], "amplifiers-1": [0.3, False]}
    monkeypatch.setattr(lab, "play", lambda plant, method: scores.get(plant.name, [0, False]))
    assert main(["bench", "lab", "--runs", "2"]) == 0
    found = rows(capsys.readouterr().out.splitlines())
    assert found[0] == ["rig", *lab.METHODS]
    assert found[2] == ["pump-1", *["0.100 (100%)"] * 6]
    assert [row[1:] for row in found if row[0] == "mean"] == [
        ["0.050 (12.5%)"] * 6,
        ["0.133 (33.3%)"] * 3,
        ["0.000 (0%)"] * 3,
    ]


@pytest.fixture
def one_kind(monkeypatch):
    for module in (families, bench):
        monkeypatch.setattr(module, "KINDS", {"smooth": families.KINDS["smooth"]})


def test_the_families_total_is_the_mean_of_the_kinds_and_the_saving_is_the_ratio_of_the_counts(one_kind):
    lines = list(bench.families(1))
    smooth, total, guided, paper = rows(lines)
    assert (smooth[:2], total[0]) == (["smooth", "0"], "all")
    assert smooth[1:] == total[1:]
    assert (guided[1:3], paper[1:3]) == (["guided", "0"], ["paper", "0"])
    assert f" {float(paper[3]) / float(guided[3]):.1f} times" in lines[-1]


def test_no_leg_is_unsafe_once_sweeps_is_stated(one_kind, monkeypatch):
    monkeypatch.setattr(bench, "MOVES_BUDGET", 6)
    assert [row[3] for row in rows(bench.moves(1)) if row[1] != "neither"] == ["0"] * 4


def test_the_drifting_rig_keeps_the_stated_bounds_and_no_ask_is_unsafe(monkeypatch):
    monkeypatch.setattr(bench, "CURVES", CURVES[2:3])
    monkeypatch.setattr(bench, "LOOKS", (2, 8))
    assert [row[:2] for row in rows(bench.drift(1))] == [["stated", "0"], ["counted as noise", "0"]]


def test_the_learning_section_has_a_row_for_each_method_and_the_true_slopes_never_cross(one_kind, monkeypatch):
    monkeypatch.setattr(learning, "BUDGET", 8)
    found = rows(learning.learning(1))
    assert [row[1] for row in found] == [*learning.METHODS] * 2
    assert [row[3:5] for row in found if row[1] == "L"] == [["0.0%", "0.0%"]] * 2
