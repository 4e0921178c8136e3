import re

from rigs import bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import Limit


def test_it_says_which_border_is_still_open_in_the_users_units():
    opt = optimizer(bounds=(3, 10), units={"x": "mA", "objective": "mW"}, budget=1)
    opt.tell(opt.ask(), 2.25)
    text = str(opt.result())
    assert re.search(r"Setting to use: +x = [\d.]+ mA\n +Value there: +about [\d.]+ mW", text)
    assert "Open borders:       above 6 mA; more measurements could find" in text
    assert "Optimum" not in text
    assert "Room to improve" not in text


def test_an_open_border_far_from_the_best_readings_promises_nothing():
    opt = optimizer(bounds=(0, 7))
    opt.add_reading(4, 2)
    opt.add_reading(6, 3)
    assert "below 2.25; the readings there were not the best" in str(opt.result())


def test_it_says_when_no_border_is_open():
    opt = optimizer()
    drive(opt, noisy(hill))
    assert "Open borders:       none" in str(opt.result())


def test_several_knobs_say_whether_they_were_still_improving():
    opt = tuner()
    for a in range(2, 6):
        opt.add_reading(x := {"a": a, "b": 0.5}, bowl(x))
    assert "Still improving:    yes, by 0.822" in str(opt.result())
    opt.add_reading(x, bowl(x))
    assert "Still improving:    no" in str(opt.result())


def test_a_start_on_a_noiseless_limit_stops_after_one_reading_and_is_not_told_to_average():
    for make, slopes in ((optimizer, 1), (tuner, {"a": 1, "b": 1})):
        opt = make(limits={"sum": Limit(lipschitz=slopes, noise_bound=0, at_most=6)}, budget=40)
        assert len(drive(opt, lambda x: 3, lambda x: {"sum": 6})) == 1
        assert opt.result().stop_reason == "stuck"
        assert "average" not in str(opt.result())
