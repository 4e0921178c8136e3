import io

import numpy as np
import pytest
from matplotlib import pyplot
from rigs import HEAT, bowl, drive, hill, noisy, optimizer, tuner

from deltasafe import AssumptionError, Limit
from deltasafe.plot import plot


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def drawn(opt, ax=None):
    ax = plot(opt, ax)
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax, {artist.get_label(): artist for artist in ax.get_children()}


def test_one_knob_shows_what_the_result_says():
    opt = optimizer(budget=10, limits=HEAT)
    drive(opt, noisy(hill), lambda x: {"heat": 10 + x})
    given = pyplot.figure().add_subplot()
    (ax, artists), result = drawn(opt, given), opt.result()
    assert ax is given
    assert artists["recommended"].get_xydata().tolist() == [[result.x, result.y]]
    assert list(artists["threshold 0"].get_ydata()) == [0, 0]
    for label, pieces in (
        ("certified safe", result.safe_intervals),
        ("optimum can still be here", result.candidate_intervals),
    ):
        ends = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in artists[label].get_paths()]
        assert np.array(ends) == pytest.approx(np.array(pieces))
    points = [[reading.x, reading.y] for reading in opt.readings]
    assert points in [dots.get_offsets().tolist() for dots in ax.collections]
    assert "possible readings (Φ to Γ)" in artists
    assert ax.figure.axes[1].get_legend().get_texts()[0].get_text() == "limit 30"


def test_several_knobs_show_progress_margins_and_paths_with_names_as_text():
    name = r"$\nope{$"
    opt = tuner(budget=5, limits={name: Limit(lipschitz={"a": 1, "b": 1}, noise_bound=0, at_most=30)})
    drive(opt, bowl, lambda x: {name: 21})
    ax, artists = drawn(opt)
    _, _, margin, paths = ax.figure.axes
    assert list(artists["best so far"].get_ydata()) == list(np.maximum.accumulate([r.y for r in opt.readings]))
    assert list(margin.lines[0].get_ydata()) == [9] * 5
    assert list(paths.lines[0].get_ydata()) == [reading.x["a"] / 10 for reading in opt.readings]


@pytest.mark.parametrize("make", [optimizer, tuner])
def test_a_fresh_or_halted_search_recommends_nothing(make):
    opt = make()
    assert "recommended" not in drawn(opt)[1]
    with pytest.raises(AssumptionError):
        opt.tell(opt.ask(), -5)
    ax, artists = drawn(opt)
    assert not {"recommended", "certified safe"} & set(artists)
    assert "assumption is wrong" in ax.get_title()
