from deltasafe.benchmark import ablation
from deltasafe.strategies import acquisition, pace


def test_there_are_few_tuned_constants_and_each_has_its_trial():
    tried = [name for trial in ablation.TRIALS.values() for name in trial.constants]
    assert sorted(tried) == sorted(ablation.CONSTANTS)
    assert len(tried) <= 40


def test_a_constant_is_changed_wherever_it_is_used_and_put_back():
    horizon = acquisition.HORIZON
    with ablation.changed("HORIZON", 2):
        assert (2 * horizon, 2 * horizon) == (acquisition.HORIZON, pace.HORIZON)
    assert (horizon, horizon) == (acquisition.HORIZON, pace.HORIZON)


def test_a_row_gives_the_change_in_regret():
    _, row = ablation.heuristics(1, ["SHORT_RADIUS"])
    name, problems, halved, doubled, _ = (cell.strip() for cell in row.split("|")[1:-1])
    assert (name, problems) == ("SHORT_RADIUS", "walls")
    assert int(halved.partition("%")[0]) > max(int(doubled.partition("%")[0]), 0)
