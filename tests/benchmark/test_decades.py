import pytest

from deltasafe.benchmark import scale
from deltasafe.benchmark.plants import LOAD
from deltasafe.cli import main


@pytest.mark.parametrize("name", scale.RIGS)
def test_each_rig_starts_within_its_bounds_and_its_limit(name):
    for plant in map(scale.RIGS[name], range(20)):
        assert all(0 <= share <= 1 for share in plant.start)
        assert plant.truth(plant.start)[LOAD] < plant.limit


def test_the_table_has_each_method_on_each_scale(monkeypatch, capsys):
    monkeypatch.setattr(scale, "RIGS", {"feed-1": scale.RIGS["feed-1"]})
    monkeypatch.setattr(scale, "METHODS", scale.METHODS[:2])
    assert main(["bench", "scale", "--runs", "1"]) == 0
    *_, heading, _, row, _ = capsys.readouterr().out.splitlines()
    assert [cell.strip() for cell in heading.split("|")[2:-1]] == ["stated linear", "stated log"]
    assert row.count("(0%)") == 2
