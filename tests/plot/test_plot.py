import io
import itertools

import numpy as np
import pytest
from attrs import evolve
from matplotlib import pyplot
from matplotlib.text import Text
from rigs import HEAT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import AssumptionError, Drift, Gaussian, InputError, Limit, Linear, SafeTuner, Slopes
from deltasafe.plot import plot, safe_set
from deltasafe.plot.scene import Scene
from deltasafe.search.base import state_of
from deltasafe.search.optimizers import wrap

HOT = {"heat": Limit(lipschitz={"a": 2, "b": 0}, noise_bound=0.1, at_most=22)}


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def labelled(ax):
    return {artist.get_label(): artist for artist in ax.get_children()}


def panel(ax, label):
    return next(other for other in ax.figure.axes if other.get_ylabel().replace("\n", " ") == label)


def map_of(ax):
    return next((other for other in ax.figure.axes if other.get_xlabel() not in ("", "reading", "setting")), None)


def legend(ax):
    return {text.get_text() for text in ax.figure.axes[-1].get_legend().get_texts()}


def all_text(ax):
    return " ".join(text.get_text() for text in ax.figure.findobj(Text))


def strip(artist):
    return np.array([(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in artist.get_paths()])


def inside(ax, label, at):
    (area,) = (artist for artist in map_of(ax).collections if artist.get_gid() == label)
    return sum(type(path)(ring).contains_point(at) for path in area.get_paths() for ring in path.to_polygons()) % 2


def test_one_knob_shows_what_the_result_says_in_the_users_units():
    opt = optimizer(budget=10, limits=HEAT, safe_points=[(3, 4)], units={"x": "mA", "heat": "K"})
    drive(opt, noisy(hill), lambda x: {"heat": 10 + x})
    given = pyplot.figure().add_subplot()
    ax, result = plot(opt, given), opt.result()
    artists, heat = labelled(ax), panel(ax, "heat (K)")
    assert ax is given
    assert list(artists["recommended"].get_xdata()) == [result.x]
    assert list(artists["given as safe"].get_xdata()) == [3, 4]
    assert strip(artists["certified safe"]) == pytest.approx(np.array(result.safe_intervals))
    assert strip(artists["can still be the best"]) == pytest.approx(np.array(result.candidate_intervals))
    assert [[r.x, r.y] for r in opt.readings] in [dots.get_offsets().tolist() for dots in ax.collections]
    assert [list(labelled(axes)["limit"].get_ydata()) for axes in (ax, heat)] == [[0, 0], [30, 30]]
    assert heat.get_xlabel() == "setting (mA)"
    assert "at most 30 K" in all_text(ax)


def test_several_knobs_show_each_signal_and_knob_once_in_its_own_units_with_names_as_text():
    name = r"$\nope{$"
    limit = Limit(lipschitz={"a": 1, "b": 1}, noise_bound=0, at_most=30)
    opt = tuner(budget=5, limits={name: limit}, units={"a": name, name: name})
    drive(opt, bowl, lambda x: {name: 21})
    ax = plot(opt)
    ax.figure.savefig(io.BytesIO(), dpi=20)
    expected = {
        "objective": [r.y for r in opt.readings],
        f"{name} ({name})": [21] * 5,
        "b": [r.x["b"] for r in opt.readings],
        f"a ({name})": [r.x["a"] for r in opt.readings],
    }
    assert len(ax.figure.axes) == len(expected) + 2  # the map and the legend
    for label, values in expected.items():
        assert values in [list(line.get_ydata()) for line in panel(ax, label).lines]


def test_the_best_so_far_leaves_out_readings_past_a_limit():
    opt = tuner(limits=HOT)
    for a, y, heat in ((4, 2, 18), (6.5, 4, 23), (5, 3, 20)):
        opt.add_reading({"a": a, "b": 0.4}, y, {"heat": heat})
    assert list(labelled(plot(opt))["best reading within the limits"].get_ydata()) == [2, 2, 3]


@pytest.mark.parametrize(("make", "model"), [(optimizer, hill), (tuner, bowl)])
def test_the_star_covers_no_reading(make, model):
    opt = make(budget=10)
    drive(opt, noisy(model))
    figure, gaps = plot(opt).figure, []
    figure.draw_without_rendering()
    for ax in figure.axes:
        dots = [line.get_xydata() for line in ax.lines if line.get_marker() == "o"]
        dots += [dots.get_offsets() for dots in ax.collections if len(dots.get_offsets()) > 1]
        lowest = min((dots.zorder for dots in ax.collections if len(dots.get_offsets()) > 1), default=0)
        for star in (line for line in ax.lines if line.get_label() == "recommended" and line.zorder > lowest):
            at = star.get_transform().transform(star.get_xydata())
            gaps.append(np.hypot(*(ax.transData.transform(np.vstack(dots)) - at).T).min() * 72 / figure.dpi)
    assert min(gaps) > 9  # in points: the star's radius and a dot's


def test_the_map_has_one_star_which_is_at_the_recommendation():
    opt = tuner(budget=6)
    drive(opt, bowl)
    (ax,) = (ax for ax in plot(opt).figure.axes if ax.get_xlabel() == "b")
    (star,) = (line for line in ax.lines if line.get_label() == "recommended")
    assert star.get_xydata().tolist() == [list(opt.result().x.values())]


def test_the_map_shows_the_safe_set_the_constraint_and_the_route_taken():
    opt = tuner(sweeps=True, limits=HOT, constraints=[Linear({"a": 1, "b": 10}, at_most=11)], budget=8)
    stops = [{"a": 4, "b": 0.4}]
    while not opt.done:
        x = opt.ask()
        stops += opt.route()
        opt.tell(x, bowl(x), {"heat": 10 + 2 * x["a"]})
    ax, result = plot(opt), opt.result()
    drawn = [point for point, _ in itertools.groupby(labelled(map_of(ax))["path"].get_xydata().tolist())]
    assert drawn == [point for point, _ in itertools.groupby([stop["b"], stop["a"]] for stop in stops)]
    probes = np.random.default_rng(0).uniform(0, (1, 10), (200, 2)).tolist()
    verdicts = [(inside(ax, "certified safe", (b, a)), result.is_safe({"a": a, "b": b})) for b, a in probes]
    assert sum(safe for _, safe in verdicts) > 10
    assert sum(shown != safe for shown, safe in verdicts) <= 1  # one may lie within a pixel of the border
    assert [inside(ax, "breaks a constraint", (0.5, a)) for a in (5.9, 6.1)] == [0, 1]


def sliced(**changes):
    """Two knobs that turn, one that is fixed and one with equal bounds."""
    given = {
        "bounds": {"a": (0, 10), "b": (0, 1), "room": (15, 30), "gain": (2, 2)},
        "safe_points": [{"a": 4, "b": 0.4, "room": (15, 30), "gain": 2}],
        "lipschitz": {"a": 1, "b": 10, "room": 0.3, "gain": 1},
    }
    opt = SafeTuner(**given | changes, noise_bound=0.1, threshold=0, budget=9)
    for a, b, room in np.random.default_rng(1).uniform((3, 0.2, 18), (9, 0.8, 26), (12, 3)).tolist():
        x = {"a": a, "b": b, "room": room, "gain": 2}
        opt.add_reading(x, bowl(x))
    return wrap(evolve(state_of(opt), fixed=((3, 22.5),)))


def test_the_map_of_a_slice_agrees_with_the_certificate_at_every_node():
    opt = sliced(tolerance={"a": 0.05}, constraints=[Linear({"a": 1, "room": 0.1}, at_least=6, at_most=10)])
    across, up, result = np.linspace(0, 10, 23), np.linspace(0, 1, 19), opt.result()
    exact = [[result.is_safe({"a": a, "b": b, "room": 22.5, "gain": 2}) for b in up] for a in across]
    assert 20 < np.sum(exact) < 200
    assert (safe_set.margin(Scene(state_of(opt), 0), across, up) >= 0).tolist() == exact


@pytest.mark.parametrize("signs", [{"a": (0, 3), "b": (-20, -5)}, {"a": (1, 3), "b": 15}, {"a": 3, "b": (-20, 0)}])
@pytest.mark.parametrize("at_least", [None, 2])
def test_the_map_agrees_with_the_certificate_under_signed_slopes(signs, at_least):
    slopes = Slopes(signs | {"room": (0.1, 0.3)})
    opt = SafeTuner(
        bounds={"a": (0, 10), "b": (0, 1), "room": (15, 30)},
        safe_points=[{"a": 4, "b": 0.4, "room": 20}],
        limits={"heat": Limit(lipschitz=slopes, noise_bound=Gaussian(0.1), at_least=at_least, at_most=11)},
        budget=9,
    )
    for a, b, room in 2 * np.random.default_rng(1).uniform((2, 0.2, 18), (9, 0.8, 26), (8, 3)).tolist():
        opt.add_reading({"a": a, "b": b, "room": room}, 0, {"heat": 2 * a - 10 * b + room / 5})
    opt = wrap(evolve(state_of(opt), fixed=((2, 22.5),)))
    across, up, result, scene = np.linspace(0, 10, 23), np.linspace(0, 1, 19), opt.result(), Scene(state_of(opt), 0)
    exact = np.array([[result.is_safe({"a": a, "b": b, "room": 22.5}) for b in up] for a in across])
    assert 20 < exact.sum() < 400
    assert ((safe_set.margin(scene, across, up) >= 0) == exact).all()
    for k, certified in enumerate((across[exact.any(axis=1)], up[exact.any(axis=0)])):
        low, high = safe_set.reach(scene, k)
        assert low <= certified.min() <= certified.max() <= high


def test_the_band_says_nothing_past_a_limit_or_of_an_objective_with_no_bounds():
    limits = {"heat": Limit(lipschitz=Slopes((0, 4)), noise_bound=Gaussian(0.01), at_most=30)}
    opt = optimizer(lipschitz=None, noise_bound=None, threshold=None, limits=limits)
    opt.add_reading(4, 1, {"heat": 22})
    opt.add_reading(8, 2, {"heat": 35})
    ax = plot(opt)
    heat = panel(ax, "heat")
    (band,) = labelled(heat)["possible true values (Φ to Γ)"].get_paths()
    shown = [band.contains_point(at) for at in ((5, 25), (5, 27), (3, 23), (6.1, 36), (9, 31))]
    assert shown == [True, False, False, True, True]
    assert not any("possible" in str(label) or "best" in str(label) for label in labelled(ax))
    assert 0 < ax.get_ylim()[0] < ax.get_ylim()[1] < 3
    assert "99% confidence" in ax.get_title()


def test_held_knobs_are_named_and_one_with_equal_bounds_has_no_panel():
    ax = plot(sliced(units={"room": "°C"}))
    assert "with gain = 2, room = 22.5 °C" in ax.get_title()
    assert (map_of(ax).get_xlabel(), map_of(ax).get_ylabel()) == ("a", "b")
    assert panel(ax, "room (°C) fixed")
    assert not any("gain" in other.get_ylabel() for other in ax.figure.axes)


def test_with_drift_the_picture_holds_as_of_its_time():
    opt = optimizer(drift=Drift(per_hour=0.5))
    opt.tell(opt.ask(time=0), 3, time=0)
    opt.ask(time=0)
    early, late, never = (plot(opt, time=hours * 3600) for hours in (0, 4, 100))
    for ax, reach in ((early, 2.75), (late, 0.75), (never, 0)):
        assert strip(labelled(ax)["certified safe"]) == pytest.approx(np.array([[4 - reach, 4 + reach]]))
    assert "as of 1970-01-01 04:00:00 UTC" in late.get_title()
    assert ("open ask" in legend(early), "open ask" in legend(late)) == (True, False)


@pytest.mark.parametrize(("make", "model"), [(optimizer, hill), (tuner, bowl)])
@pytest.mark.parametrize("steps", [1, 14])
def test_an_estimate_is_never_called_certified(make, model, steps):
    opt = make(lipschitz="learn", noise_bound="learn", budget=20)
    drive(opt, noisy(model), steps=steps)
    ax = plot(opt)
    assert "an estimate" in ax.get_title()
    assert not any(word in all_text(ax) for word in ("proven", "certified", "possible"))
    if steps > 1:
        assert "estimated safe" in legend(ax)
    assert -1 < ax.get_ylim()[1] < 10


def test_the_estimated_safe_set_ends_at_the_trust_radius():
    opt = tuner(lipschitz="learn", noise_bound=0.01, threshold=-100)
    opt.add_reading({"a": 7, "b": 0.7}, 3)
    ax = plot(opt)
    assert opt.result().learnt["objective"]["lipschitz"]["a"] < 1
    for a, is_safe in ((7.15, True), (7.25, False)):
        assert inside(ax, "estimated safe", (0.7, a)) == opt.result().is_safe({"a": a, "b": 0.7}) == is_safe


@pytest.mark.parametrize(("make", "model"), [(optimizer, hill), (tuner, bowl)])
def test_an_alarm_rings_the_conflicting_readings_until_the_typo_is_corrected(make, model):
    opt = make()
    assert "recommended" not in legend(plot(opt))
    drive(opt, model, steps=3)
    x = opt.ask()
    with pytest.raises(AssumptionError) as alarm:
        opt.tell(x, 32)
    ax = plot(opt)
    assert sorted(labelled(ax)["conflicting readings"].get_ydata()) == sorted(r.y for r in alarm.value.readings)
    assert {text.get_text() for text in ax.texts} >= {str(r.index) for r in alarm.value.readings}
    assert legend(ax) & {"recommended", "certified safe", "return the rig here"} == {"return the rig here"}
    assert "assumption is wrong" in ax.get_title()
    opt.correct(3, y=model(x))
    opt.correct(0, y=opt.readings[0].y + 0.1)
    ax = plot(opt)
    assert "conflicting readings" not in legend(ax)
    assert ax.get_ylim()[1] < 6
    assert list(labelled(ax)["discarded or corrected"].get_ydata()) == [opt.readings[0].y]


def test_drawing_again_on_the_same_axes_keeps_to_their_space():
    figure = pyplot.figure()
    ax, boxes = figure.add_axes((0.5, 0.1, 0.4, 0.8)), []
    for _ in range(2):
        ax.clear()
        plot(tuner(), ax)
        boxes.append([other.get_position().extents.tolist() for other in figure.axes])
    assert boxes[0] == boxes[1]
    assert (np.min(boxes[0], axis=0)[:2], np.max(boxes[0], axis=0)[2:]) == (
        pytest.approx([0.5, 0.1]),
        pytest.approx([0.9, 0.9]),
    )
    with pytest.raises(InputError, match="ax must be one set of matplotlib axes"):
        plot(tuner(), figure)


def test_a_map_that_zooms_in_keeps_every_mark_in_view():
    opt = tuner(lipschitz={"a": 100, "b": 1000})
    drive(opt, bowl, steps=2)
    opt.ask()
    opt.tell_failed(x={"a": 4.5, "b": 0.4})
    ax = map_of(plot(opt))
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert 0.3 < left < opt.result().x["b"] < right < 0.5
    assert 3 < bottom < opt.result().x["a"] < 4.5 < top < 6


def test_an_estimate_beyond_every_reading_stays_in_view(monkeypatch):
    opt = tuner(noise_bound=0)
    drive(opt, bowl, steps=1)
    result = evolve(opt.result(), y=9.0)
    monkeypatch.setattr(Scene, "result", result)
    assert plot(opt).get_ylim()[1] > 9


def test_a_logarithmic_knob_has_logarithmic_axes():
    opt = optimizer(bounds=(1e-3, 10), scale="log")
    drive(opt, hill, steps=3)
    ax = plot(opt)
    assert ax.get_xscale() == "log"
    assert 0 < ax.get_xlim()[0] < min(reading.x for reading in opt.readings)

    opt = tuner(bounds={"a": (1e-3, 10), "b": (0, 1)}, scale={"a": "log"})
    drive(opt, bowl, steps=3)
    ax = plot(opt)
    assert [panel(ax, name).get_yscale() for name in "ab"] == ["log", "linear"]
    assert (map_of(ax).get_xscale(), map_of(ax).get_yscale()) == ("log", "linear")


def test_one_knob_shows_the_models_samples_apart_from_the_readings():
    opt = optimizer(limits=HEAT, model=lambda x: (hill(x) + 0.5, {"heat": 900}), model_calls=10)
    drive(opt, hill, lambda x: {"heat": 10 + x}, steps=2)
    ax = plot(opt)
    x, y = labelled(ax)["model"].get_data()
    assert (len(x), list(y)) == (10, [hill(each) + 0.5 for each in x])
    assert max(y) < ax.get_ylim()[1]
    assert [[r.x, r.y] for r in opt.readings] in [dots.get_offsets().tolist() for dots in ax.collections]
    assert "the model is off this scale" in [text.get_text() for text in panel(ax, "heat").texts]
    assert panel(ax, "heat").get_ylim()[1] < 50


def test_several_knobs_show_the_model_at_each_reading_in_the_users_sign():
    opt = tuner(direction="minimize", model=lambda x: x["a"] - 9, model_calls=20)
    asks = drive(opt, lambda x: x["a"] - 8, steps=3)
    places, values = labelled(plot(opt))["model"].get_data()
    assert list(places) == [0, 1, 2]
    assert values == pytest.approx([x["a"] - 9 for x in asks], abs=0.2)


def test_an_ask_beyond_the_shaded_set_is_marked_as_resting_on_its_forecast():
    opt = tuner(lipschitz="learn", threshold=2, budget=30)
    while opt.ask() and not Scene(state_of(opt), 0).by_forecast:
        drive(opt, lambda x: 2.3 - (x["a"] - 4) / 20 + (x["b"] - 0.4), steps=1)
    ask, ax = opt.ask(), plot(opt)
    assert not inside(ax, "estimated safe", (ask["b"], ask["a"]))
    assert [ask["b"], ask["a"]] in labelled(map_of(ax))["estimated safe by its own forecast"].get_xydata().tolist()
