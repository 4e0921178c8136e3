import numpy as np
import pytest
from rigs import HEAT, hill, optimizer

from deltasafe import InputError
from deltasafe.benchmark import sections as bench
from deltasafe.benchmark import speed
from deltasafe.benchmark.surfaces import SURFACES
from deltasafe.cli import main
from deltasafe.simulation import SimulatedRig, paper_problem
from deltasafe.simulation.curves import CURVES, Trial


@pytest.mark.parametrize("noise", ["uniform", "bell", "extremes"])
def test_the_noise_is_bounded_and_seeded(noise):
    first, second = (SimulatedRig(optimizer(), hill, noise=noise, seed=3) for _ in range(2))
    readings = [first.measure(6) for _ in range(200)]
    assert readings == [second.measure(6) for _ in range(200)]
    assert 0.08 < max(abs(y - 4) for y in readings) <= 0.125


def test_it_counts_each_setting_where_any_noise_could_cross():
    rig = SimulatedRig(optimizer(limits=HEAT), lambda x: x - 1, signals={"heat": lambda x: 4 * x})
    counts = []
    for x in (1.125, 7.4375, 1.124, 7.44):
        rig.measure(x)
        counts.append(rig.unsafe)
    assert (counts, rig.measurements) == ([0, 0, 1, 2], 4)
    assert not SimulatedRig(optimizer(), lambda x: 5).is_safe(11)
    with pytest.raises(InputError, match="lacks the signal 'heat'"):
        SimulatedRig(optimizer(limits=HEAT), hill)


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: str(curve.number))
def test_each_problem_keeps_its_assumptions_and_is_solved_safely(curve):
    x, y = curve.table
    assert np.abs(np.diff(y) / np.diff(x)).max() <= curve.lipschitz * 1.001
    opt, rig = paper_problem(curve.number, budget=20, noise="extremes")
    bench.drive(opt, rig)
    assert rig.unsafe == 0
    assert Trial(curve, 0).regret(opt.result().x) > -1e-6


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
