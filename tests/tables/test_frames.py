import csv
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rigs import ROOT, optimizer, tuner

from deltasafe import (
    AssumptionError,
    DeltaSafeWarning,
    Drift,
    InputError,
    Limit,
    export_csv,
    import_csv,
    import_frame,
    open_run,
)

pytestmark = pytest.mark.usefixtures("folder")
NOON = datetime(2025, 3, 14, 12, tzinfo=UTC).timestamp()
ROWS = [(1.0, 3.0), (2.0, 4.0)]


def one_knob(drift=None):
    heat = Limit(lipschitz=4, noise_bound=0.25, at_most=30, drift=drift)
    return optimizer(limits={"heat": heat}, drift=drift)


def two_knobs(drift=None):
    heat = Limit(lipschitz={"a": 4, "b": 4}, noise_bound=0.25, at_most=30, drift=drift)
    return tuner(limits={"heat": heat}, drift=drift)


def scan(**columns):
    return pd.DataFrame({"x": [1, 2], "y": [3, 4]} | columns)


def read(frame, **options):
    opt = optimizer(lipschitz=1e6)
    assert import_frame(opt, frame, **options) == len(opt.readings)
    return opt.readings


def pairs(frame, **options):
    return [(reading.x, reading.y) for reading in read(frame, **options)]


def eventful(opt):
    """A reading, a failure that brought one value, a corrected typo and a reading of earlier data."""
    opt.tell(opt.ask(time=NOON), 2 + 1 / 3, {"heat": 20.1}, time=NOON + 1.25)
    opt.ask(time=NOON + 2)
    opt.tell_failed("=meter\x1b[2J", signals={"heat": 20.2}, time=NOON + 3)
    opt.correct(0, y=2 + 1 / 7)
    opt.add_reading(opt.readings[0].x, 2.2, {"heat": 20.3}, time=NOON - 60)
    return opt


@pytest.mark.parametrize("make", [one_knob, two_knobs, lambda: open_run("run.db", two_knobs())])
def test_a_frame_has_the_rows_and_columns_of_an_export(make):
    opt = eventful(make())
    frame = opt.to_frame()
    export_csv(opt, "t.csv")
    header, *rows = csv.reader(Path("t.csv").read_text().splitlines())
    assert (list(frame), len(frame)) == (header, len(rows))
    assert frame["objective"].dropna().tolist() == [2 + 1 / 3, 2 + 1 / 7, 2.2]
    assert frame["heat"].tolist() == [20.1, 20.2, 20.1, 20.3]
    assert frame[~frame["discarded"]]["index"].tolist() == [1, 2, 3]
    assert frame["replaces"].dropna().to_dict() == {2: 0}
    assert frame["note"].dropna().to_dict() == {1: r"=meter\x1b[2J"}
    for name in ("time", "taken_from", "taken_until"):
        assert frame[name].tolist() == [pd.Timestamp(row[header.index(name)]) for row in rows]
    assert frame["time"][0] == pd.Timestamp("2025-03-14 12:00:01.25Z")


def test_a_frame_has_the_same_dtypes_however_little_it_holds():
    opt = one_knob()
    empty, full = opt.to_frame(), eventful(one_knob()).to_frame()
    import_frame(opt, pd.DataFrame({"x": [4], "y": [2], "heat": [None]}))
    assert empty.empty
    assert opt.to_frame()["time"][0] is pd.NaT
    assert empty.dtypes.to_dict() == opt.to_frame().dtypes.to_dict() == full.dtypes.to_dict()
    assert [full[name].dtype.kind for name in ("index", "x", "heat", "discarded", "time")] == list("iffbM")


def test_a_signal_keeps_its_name_beside_the_bookkeeping():
    limits = {"time": Limit(lipschitz=4, noise_bound=0.25, at_most=30)}
    opt, copy = optimizer(limits=limits), optimizer(limits=limits)
    opt.add_reading(4, 2, {"time": 7}, time=NOON)
    frame = opt.to_frame()
    assert (frame["time"][0], frame["time_"][0].timestamp()) == (7, NOON)
    import_frame(copy, frame)
    assert [(reading.signals, reading.time) for reading in copy.readings] == [({"time": 7}, NOON)]


@pytest.mark.parametrize("make", [one_knob, two_knobs])
@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("time"),
        lambda frame: frame.set_index("index", drop=False),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype({"index": float, "discarded": float, "replaces": float}),
    ],
)
def test_a_round_trip_gives_what_one_through_a_file_gives(make, change):
    opt, by_file, by_frame = (make(drift=Drift(per_hour=0.01)) for _ in range(3))
    export_csv(eventful(opt), "t.csv")
    assert import_frame(by_frame, change(opt.to_frame())) == import_csv(by_file, "t.csv") == 4
    assert by_frame.readings == by_file.readings
    back, original = (search.to_frame().drop(columns=["source", "note"]) for search in (by_frame, opt))
    pd.testing.assert_frame_equal(back, original, check_exact=True)
    with pytest.warns(DeltaSafeWarning, match="Skipped 4 rows of frame: already imported") as caught:
        assert import_frame(opt, change(opt.to_frame())) == 0
    assert caught[0].filename == __file__


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float32", "Float64", "category", "object", "Sparse[float]"])
def test_numbers_keep_every_bit(dtype):
    values = np.array([0.1, 1 / 3, 1.234, 1e-30], dtype="float32" if "32" in dtype else float)
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "y": pd.Series(values).astype(dtype)})
    assert [y for _, y in pairs(frame)] == values.tolist()


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "category", "object"])
def test_a_whole_number_that_no_float_holds_is_rounded_to_the_safe_side(dtype):
    counts = {"counts": Limit(lipschitz=1, noise_bound=1, at_most=2e17)}
    opt = optimizer(limits=counts)
    column = pd.Series([10**17 + 1, None], dtype=object).astype(dtype)
    import_frame(opt, pd.DataFrame({"x": [4, 4], "y": [2, 2], "counts": column}))
    assert [reading.signals for reading in opt.readings] == [{"counts": 10**17 + 16}, {}]


@pytest.mark.parametrize(
    ("missing", "dtype"),
    [(np.nan, float), (pd.NA, "Int64"), (pd.NA, "Float64"), (None, "category")]
    + [(missing, object) for missing in (None, pd.NA, pd.NaT, Decimal("NaN"), "", "PENDING")],
)
def test_rows_with_no_setting_or_no_value_are_skipped(missing, dtype):
    frame = pd.DataFrame({"x": [1, missing, 5, 2], "y": [3, 9, missing, 4]}, dtype=object).astype(dtype)
    with pytest.warns(DeltaSafeWarning, match="frame: skipped 2 rows with no reading, the first at row 1"):
        assert pairs(frame) == ROWS


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (pd.DataFrame({" X ": [1, 2], "Objective": [3, 4], "picture": [np.ones(3), np.ones(3)]}), {}),
        (scan(X=[7, 8]), {}),
        (scan().set_index("x"), {}),
        (scan().set_index("x", drop=False), {}),
        (scan(run=["a", "b"]).set_index(["run", "x"]), {}),
        (scan(run=["a", "b"]).set_index("run"), {"x": 1, "y": 2}),
        (scan().set_axis([7, 7]), {}),
        (scan().set_axis(pd.MultiIndex.from_tuples([("a", 0.5), ("b", 1.5)])), {}),
        (pd.DataFrame({"y": [3, 4]}, index=[1.0, 2.0]), {"x": "index"}),
        (pd.DataFrame([[3, 1], [4, 2]]), {"x": "1", "y": "0"}),
        (pd.DataFrame([[1, 3], [2, 4]], columns=["v", "v"]), {"x": 1, "y": 2}),
        (pd.DataFrame([[1, 3, 5, 6], [2, 4, 7, 8]], columns=["x", "y", None, None]), {}),
        (scan().set_axis(pd.MultiIndex.from_tuples([("set", "v"), ("read", "v")]), axis=1), {"x": 1, "y": 2}),
    ],
)
def test_columns_are_found_by_label_or_position_and_in_the_index(frame, options):
    before = frame.copy()
    assert pairs(frame, **options) == ROWS
    pd.testing.assert_frame_equal(frame, before)


def test_knobs_and_limits_may_have_other_names():
    opt = two_knobs()
    frame = pd.DataFrame({"p": [4], "q": [0.4], "out": [2.5], "T": [20]})
    import_frame(opt, frame, x=["q", "p"], y="out", signals={"heat": "T"})
    assert [(r.x, r.y, r.signals) for r in opt.readings] == [({"a": 4, "b": 0.4}, 2.5, {"heat": 20})]


BERLIN = pd.to_datetime(["2025-03-14 13:00", None]).tz_localize("Europe/Berlin")


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (scan(t=BERLIN), {}),
        (scan(t=BERLIN.as_unit("ns") + pd.Timedelta(1, "ns")), {}),
        (scan(t=BERLIN), {"time_zone": "America/New_York"}),
        (scan(t=BERLIN.tz_localize(None)), {"time_zone": "Europe/Berlin"}),
        (scan(t=pd.Categorical(BERLIN)), {}),
        (scan().set_axis(BERLIN.rename("t")), {}),
        (scan().set_axis(BERLIN), {"time": "index"}),
        (scan(t=[NOON, np.nan]), {}),
        (scan(t=pd.array([int(NOON) * 10**9, None], "Int64")), {}),
        (scan(t=["14/03/2025 12:00:00", None]), {"time_zone": "UTC"}),
        (scan(t=[1.5, None]), {"time_format": "hours since 2025-03-14T10:30Z"}),
        (scan(d=BERLIN.tz_localize(None).normalize(), t=BERLIN.time), {"time": ["d", "t"], "time_zone": "+01:00"}),
    ],
)
def test_times_are_read_in_their_zone_and_a_missing_one_is_unknown(frame, options):
    first, second = read(frame, **{"time": "t"} | options)
    assert first.time == pytest.approx(NOON, abs=1e-6)
    assert second.time is None


def test_timestamps_tell_apart_the_hour_that_comes_twice():
    times = pd.to_datetime(["2024-10-27 00:30Z", "2024-10-27 01:30Z"]).tz_convert("Europe/Berlin")
    assert times[0].hour == times[1].hour
    assert [reading.taken for reading in read(scan(t=times), time="t")] == [(t.timestamp(),) * 2 for t in times]


@pytest.mark.parametrize(
    ("frame", "options", "cause"),
    [
        ({"x": [1], "y": [2]}, {}, "frame must be a pandas DataFrame; got a dict"),
        (scan()["x"], {}, "got a Series"),
        (scan()[:0], {}, "frame has no row with both a setting and a value"),
        (pd.DataFrame(), {}, "frame has no column 'x'"),
        (pd.DataFrame(np.ones((100_001, 2))), {}, "more than 100,000 rows"),
        (scan(), {"y": "power"}, r"no column 'power'; its header has \['x', 'y'\]"),
        (scan(run=[5, 6]).set_index("run"), {"y": 3}, "no column '3'"),
        (scan(), {"x": "x", "y": 1}, "'x' is picked twice"),
        (scan(z=[5, 6]).set_axis(["x", "y", "y"], axis=1), {}, "'y' and 'y' could each be"),
        (pd.DataFrame([[0, 1, 3]]), {"x": 1, "y": 2}, "1 may be a column's label, or a position"),
        (scan(y=[True, False]), {}, "row 0, column 'y' must be a number, not a bool"),
        (scan(y=pd.array([True, None], "boolean")), {}, "row 0, column 'y' must be .* number"),
        (scan(y=[3, "4"]), {}, "row 1, column 'y' must be a number, not text"),
        (scan(y=[3, np.inf]), {}, "row 1, column 'y' must be a finite number"),
        (scan(y=[3, 9.9e37]), {}, "row 1, column 'y' .* overload"),
        (scan(y=[3, 4j]), {}, "row 0, column 'y' must be a number"),
        (scan(x=BERLIN), {}, "row 0, column 'x' must be a number"),
        (scan(t=BERLIN.tz_localize(None)), {"time": "t"}, "row 0, column 't': .* has no time zone"),
        (scan(t=BERLIN + pd.Timedelta(days=50_000)), {"time": "t"}, "in the future"),
        (pd.concat([scan(), scan().agg(["mean"])]), {}, "row 2 is ambiguous: it has 'mean' in 'index'"),
        (scan().describe(), {}, "may be a total"),
        (scan(sample=["first", "Total"]), {}, "row 1 is ambiguous: it has 'Total' in 'sample'"),
    ],
)
def test_a_bad_frame_is_refused_with_the_cause_and_changes_nothing(frame, options, cause):
    opt = optimizer(lipschitz=1e6)
    with pytest.raises(InputError, match=cause):
        import_frame(opt, frame, **options)
    assert opt.readings == ()


def test_rows_that_contradict_the_assumptions_are_stored_and_raise_the_alarm():
    with open_run("run.db", optimizer()) as run, pytest.raises(AssumptionError):
        import_frame(run, scan(y=[3, 40]))
    with open_run("run.db") as run:
        assert run.to_frame()["objective"].tolist() == [3, 40]


def test_without_pandas_only_frames_are_refused():
    script = """
import sys
sys.modules["pandas"] = None
import deltasafe
opt = deltasafe.SafeOptimizer(bounds=(0, 10), safe_points=[4], lipschitz=1, noise_bound=0.1, threshold=0)
for call in (opt.to_frame, lambda: deltasafe.import_frame(opt, [])):
    try:
        call()
    except (ImportError, deltasafe.InputError) as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True)
    assert "pip install pandas" in done.stdout
    assert "must be a pandas DataFrame" in done.stdout
