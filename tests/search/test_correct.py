import pickle

import pytest
from rigs import HEAT, hill, optimizer

from deltasafe import AssumptionError, InputError, open_run


def test_a_typo_is_mended_and_the_ask_that_it_licensed_is_withdrawn():
    opt = optimizer(limits=HEAT, budget=9)
    opt.tell(opt.ask(time=1e9), 3.25, {"heat": 10}, time=1e9 + 5)
    opt.ask(time=1e9 + 9)
    opt.correct(0, y=1.25)
    for search in (opt, pickle.loads(pickle.dumps(opt))):
        old, new = search.readings
        assert (old.y, old.discarded) == (3.25, True)
        assert (new.x, new.y, new.signals, new.source, new.replaces, new.time) == (
            4,
            1.25,
            {"heat": 10},
            "corrected",
            0,
            1e9 + 5,
        )
        assert (search.result().safe_intervals, search.result().measurements) == (((3, 5),), 1)
        with pytest.raises(InputError, match="no ask is open"):
            search.tell(4, 1, {"heat": 10})
        assert 3 <= search.ask() <= 5


def test_it_lifts_the_halt_that_the_typo_caused_and_no_other(folder):
    with open_run("run.db", optimizer()) as run:
        run.tell(run.ask(), hill(4))
        x = run.ask()
        with pytest.raises(AssumptionError, match=r"looks like a typo.*correct\(1, y=\.\.\.\)"):
            run.tell(x, 10 * hill(x))
        with pytest.raises(AssumptionError, match="The correction is kept"):
            run.correct(1, y=-hill(x) - 5)
        run.correct(2, y=hill(x))
    with open_run("run.db") as run:
        assert (run.done, [reading.discarded for reading in run.readings]) == (False, [False, True, True, False])


def test_a_corrected_setting_is_where_the_rig_is():
    opt = optimizer(sweeps=True, max_step=0.5)
    opt.ask()
    with pytest.warns(UserWarning, match="not certified"):
        opt.tell(8, 2)
    opt.correct(0, x=4)
    assert abs(opt.ask() - 4) <= 0.5
    assert opt.route() == [opt.ask()]


def test_a_finished_budget_stays_finished():
    opt = optimizer(budget=1)
    opt.tell(opt.ask(), 2)
    opt.correct(0, y=3)
    assert (opt.result().stop_reason, opt.result().best_reading.y) == ("budget", 3)


@pytest.mark.parametrize(
    ("index", "values", "cause"),
    [
        (2, {"y": 1}, "below 2"),
        (-1, {"y": 1}, "0 or more"),
        (0, {"y": 1}, "corrected already, by reading 1"),
        (1, {}, "needs the right x, y or signals"),
        (1, {"y": "1"}, "not text"),
        (1, {"signals": {"heat": 1}}, "unknown signal"),
    ],
)
def test_a_bad_correction_changes_nothing(index, values, cause):
    opt = optimizer()
    opt.add_reading(4, 2)
    opt.correct(0, y=3)
    before = opt.to_dict()
    with pytest.raises(InputError, match=cause):
        opt.correct(index, **values)
    assert opt.to_dict() == before


def test_a_correction_that_would_unprove_a_safe_point_says_that_it_was_not_made_and_what_works():
    opt = optimizer()
    opt.tell(opt.ask(), 20.5)
    opt = opt.revised(threshold=2)
    with pytest.raises(InputError, match=r"was NOT made, so do not measure on. First revised\(safe_points="):
        opt.correct(0, y=2.05)
    opt = opt.revised(safe_points=[4])
    opt.correct(0, y=2.05)
    assert opt.result().safe_intervals == ((4, 4),)
