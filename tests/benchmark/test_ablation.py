from deltasafe.benchmark import ablation, families, lab
from deltasafe.strategies import acquisition, guided


def test_each_switch_changes_a_constant_and_puts_it_back():
    for switches in ablation.SWITCHES.values():
        for name, off in switches.items():
            (value,) = {getattr(module, name) for module in ablation.MODULES if hasattr(module, name)}
            assert value != off
    horizon = acquisition.HORIZON
    with ablation.changed("HORIZON", 3):
        assert (acquisition.HORIZON, guided.HORIZON) == (3, 3)
    assert (horizon, horizon) == (acquisition.HORIZON, guided.HORIZON)


def test_the_constants_are_compared_on_each_set_of_problems(monkeypatch):
    monkeypatch.setattr(families, "KINDS", {"smooth": families.KINDS["smooth"]})
    monkeypatch.setattr(lab, "RIGS", {"amplifiers-1": lab.RIGS["amplifiers-1"]})
    monkeypatch.setattr(ablation, "SWITCHES", {problems: {"TRUST_RADIUS": 0.005} for problems in ablation.SWITCHES})
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in ablation.heuristics(1) if line.startswith("|")]
    changes = {row[1]: int(row[2].rstrip("%")) for row in rows}
    assert list(changes) == list(ablation.PROBLEMS)
    assert changes["rigs, Slopes"] == 0 < changes["rigs, learnt"]
