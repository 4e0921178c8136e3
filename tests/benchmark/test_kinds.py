from deltasafe.benchmark import families, kinds


def rows(lines):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|")]


def test_each_heuristic_is_a_constant_that_its_switch_changes():
    assert all(getattr(module, name) != off for module, name, off in kinds.ONE_KNOB + kinds.SEVERAL_KNOBS)


def test_the_heuristics_are_compared_on_each_set_of_problems(monkeypatch):
    monkeypatch.setattr(families, "KINDS", {"smooth": families.KINDS["smooth"]})
    for name in ("ONE_KNOB", "SEVERAL_KNOBS", "CURVES", "SURFACES"):
        monkeypatch.setattr(kinds, name, getattr(kinds, name)[:1])
    assert [row[1] for row in rows(kinds.heuristics(1))] == [
        "random curves",
        "18 problems",
        "random surfaces",
        "8 surfaces",
    ]
