import math
import pickle

import pandas as pd
import pytest
from rigs import HEAT, drive, hill, optimizer, tuner

from deltasafe import DeltaSafeWarning, InputError, export_csv, open_run, read_model
from deltasafe.search.base import state_of

pytestmark = pytest.mark.usefixtures("folder")


def table(text, **options):
    with open("model.csv", "w", encoding="utf-8") as file:
        file.write(text)
    return read_model("model.csv", **options)


def samples(model, make=optimizer, **changes):
    held = state_of(make(model=model, **changes)).problem.model
    return held.points, dict(held.values), held.failed


def test_columns_are_matched_by_name_and_the_rows_are_no_readings():
    opt = tuner(model=table("y,b,a\n1,0.25,0.5\n2,0.75,0.125\n"))
    model = state_of(pickle.loads(pickle.dumps(opt))).problem.model
    assert (model.kind, model.points) == ("table", ((0.5, 0.25), (0.125, 0.75)))
    assert model.values == (("objective", (1, 2)),)
    assert not opt.readings


def test_it_takes_the_options_of_an_import():
    text = "when;I;P;T\n2025-01-01;1,500;2;20\n2025-01-02;2,500;3;21\n"
    model = table(text, x="I", y=3, signals={"heat": "T"}, decimal=",", time="when")
    assert samples(model, limits=HEAT) == (((1.5,), (2.5,)), {"heat": (20, 21), "objective": (2, 3)}, ())


def test_the_source_is_read_at_once(folder):
    frame = pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, 4.0]})
    models = table("x,y\n1,3\n2,4\n"), read_model(frame)
    (folder / "model.csv").unlink()
    frame.loc[0, "y"] = 99
    assert [samples(model)[1] for model in models] == [{"objective": (3, 4)}] * 2


@pytest.mark.parametrize(("header", "signal"), [("x,heat", "heat"), ("x,y", "objective")])
def test_a_table_may_lack_the_objective_or_a_limit(header, signal):
    assert samples(table(f"{header}\n1,3\n2,4\n"), limits=HEAT)[1] == {signal: (3, 4)}


def test_a_signal_that_may_be_there_under_another_name_is_warned_of():
    with pytest.warns(DeltaSafeWarning, match="no column for 'objective'.*'power'.* not used") as caught:
        optimizer(limits=HEAT, model=table("x,power,heat\n1,3,20\n2,4,21\n"))
    assert "tests" in caught[0].filename


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "-Infinity", "1e300", "#DIV/0!"])
@pytest.mark.parametrize("place", range(3))
def test_a_row_with_no_finite_value_is_where_the_model_broke_down(cell, place):
    rows = ["1,3,20", "2,4,21"]
    rows.insert(place, f"7,{cell},{cell}")
    found = samples(table("\n".join(["x,y,heat", *rows])), limits=HEAT)
    assert found == (((1,), (2,)), {"heat": (20, 21), "objective": (3, 4)}, ((7,),))


def test_in_a_file_and_in_a_frame_one_gap_is_no_breakdown_but_one_infinity_is():
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "y": [3, 4, 5, None], "heat": [20, None, math.inf, None]})
    expected = ((1,), (2,), (3,)), {"heat": (20, None, None), "objective": (3, 4, 5)}, ((3,), (4,))
    assert samples(read_model(frame), limits=HEAT) == expected
    assert samples(table(frame.to_csv(index=False)), limits=HEAT) == expected


def test_a_run_file_its_export_and_its_frame_give_the_readings_that_are_not_discarded(folder):
    with open_run("old.db", optimizer()) as run:
        drive(run, hill, steps=3)
        run.revise(discard=[1])
        export_csv(run, "old.csv")
        frame, kept = run.to_frame(), [run.readings[0], run.readings[2]]
    before = (folder / "old.db").read_bytes()
    for source in ("old.db", "old.csv", frame):
        assert samples(read_model(source)) == (tuple((r.x,) for r in kept), {"objective": tuple(r.y for r in kept)}, ())
    assert (folder / "old.db").read_bytes() == before
    with pytest.raises(InputError, match="knobs must be 'a', 'b'; got 'x'"):
        tuner(model=read_model("old.db"))
    with pytest.raises(InputError, match="y is for a text table, and does not apply to the run file"):
        read_model("old.db", y="power")


def test_rows_at_zero_do_no_harm_to_a_logarithmic_knob():
    opt = optimizer(bounds=(1, 10), scale="log", model=table("x,y\n" + "".join(f"{x},{hill(x)}\n" for x in range(11))))
    drive(opt, hill, steps=3)
    assert math.isfinite(opt.result().y)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("current,y\n1,2\n", {}, "no column 'x'"),
        ("x,power\n1,2\n", {}, "no column 'objective' or 'heat'.*'power'"),
        ("x,heat\n1,2\n", {"y": "power"}, "no column 'power'"),
        ("x,y\n1,2\n", {"signals": {"heat": "T"}}, "no column 'T'"),
        ("x,y\n1,2\n", {"signals": {"haet": "y"}}, "unknown signal 'haet'"),
        ("x,y\n1,nan\n2,inf\n", {}, "no usable sample"),
        ("x,y\n50,1\n", {}, "no usable sample"),
        ("x,y\n1,2\ninf,3\n", {}, "row 3, column 'x'"),
        ("x,y\n1,2\n2,3.4.5\n", {}, "row 3, column 'y'"),
        pytest.param("x,y\n1,2\n" + "2,\n" * 2000, {}, "2,001 rows.*at most 2,000", id="too long"),
    ],
)
def test_a_bad_table_is_refused_and_changes_nothing(text, options, message):
    with open_run("run.db", optimizer(limits=HEAT)) as run:
        before = run.to_dict()
        with pytest.raises(InputError, match=message):
            run.revise(model=table(text, **options))
        assert run.to_dict() == before


def test_a_bad_source_is_refused_at_once():
    with pytest.raises(InputError, match=r"Cannot read missing\.csv"):
        read_model("missing.csv")
    with pytest.raises(InputError, match="source must be the path of a table or a run file"):
        read_model([[1, 2]])
    with pytest.raises(InputError, match=r"decimal .* does not apply to a data frame"):
        read_model(pd.DataFrame({"x": [1]}), decimal=",")


def test_a_path_or_a_frame_as_the_model_is_sent_to_read_model(folder):
    for given in ("model.csv", folder / "model.csv", pd.DataFrame({"x": [1], "y": [2]})):
        with pytest.raises(InputError, match=r"Give model=read_model\("):
            optimizer(model=given)
