"""The two algorithms, worked by hand with L = 1, δ = 0.125 and h = 0: a reading g certifies g − 0.25 either way."""

from rigs import drive, hill, optimizer

from deltasafe import ExpandingLeft, ExpandingRight, Maximizing, Paper


def answer(opt, *readings):
    asks = []
    for y in readings:
        asks.append(opt.ask())
        opt.tell(asks[-1], y)
    return asks


def test_borders_take_turns_and_move_by_what_their_reading_certifies():
    opt = optimizer(strategy="paper")
    assert answer(opt, 2.25, 2.125) == [4, 4]
    assert (opt.ask(), opt.phase) == (2, ExpandingLeft())
    assert answer(opt, 0.75) == [2]
    assert (opt.ask(), opt.phase) == (5.875, ExpandingRight())
    assert answer(opt, 3.25, 0.25, 1.25, 0.25) == [5.875, 1.5, 8.875, 1.5]
    assert opt.ask() == 9.875


def test_a_border_closes_after_its_repeats():
    opt = optimizer(strategy=Paper(repeats=4))
    assert drive(opt, lambda x: 0.25) == [4] * 8


def test_a_border_closes_once_its_repeats_span_the_noise():
    opt = optimizer(strategy=Paper(spread=0.25))
    assert answer(opt, 0.25, 0.25, 0.125, 0.0625, 0.0625) == [4] * 5
    assert opt.done


def test_a_step_under_the_accuracy_is_a_repeat():
    opt = optimizer(strategy=Paper(repeats=2), accuracy=0.5)
    assert drive(opt, lambda x: 0.625) == [4] * 4


def test_a_border_inside_another_region_closes_unmeasured():
    opt = optimizer(strategy="paper", safe_points=[4, 5])
    assert answer(opt, 2.25, 2.25, 2.25, 2.25) == [4, 4, 2, 6]


def test_the_peak_of_the_majorant_is_measured_until_it_is_lowered():
    opt = optimizer(strategy=Paper(repeats=3), bounds=(3, 5))
    assert answer(opt, 2.25, 2.25, 2.0, 2.75) == [4, 4, 3, 5]
    # z is 2.5 at 4 and 3 at 5, so Γ peaks at 4.75 with a height of 3.25.
    assert (opt.ask(), opt.phase) == (4.75, Maximizing())
    assert answer(opt, 3.0, 2.875) == [4.75, 4.75]
    # Now z is 3.125 at 4.75, and the higher peak is to its left.
    assert answer(opt, 2.9375, 2.9375, 2.9375) == [4.6875] * 3
    result = opt.result()
    assert (result.stop_reason, result.x, result.best_reading.y) == ("converged", 4.75, 3.0)


def test_each_region_is_maximized():
    def twin(x):
        return max(1.5 - abs(x - 2), 2 - abs(x - 8))

    opt = optimizer(strategy="paper", safe_points=[1.5, 7], noise_bound=0)
    asks = drive(opt, twin)
    assert opt.result().safe_intervals == ((0.5, 3.5), (6, 10))
    assert {2, 8} <= set(asks)
    assert opt.result().x == 8


def test_earlier_data_move_the_borders_at_once():
    opt = optimizer(strategy="paper")
    opt.add_reading(6, 3.25)
    assert drive(opt, lambda x: hill(x) - 0.75, steps=2) == [3, 9]
