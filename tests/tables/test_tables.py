import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rigs import HEAT, optimizer, tuner

from deltasafe import (
    AssumptionError,
    DeltaSafeWarning,
    InputError,
    Limit,
    StorageError,
    export_csv,
    import_csv,
    open_run,
)

pytestmark = pytest.mark.usefixtures("folder")
ROWS = [(1.5, -0.25), (2.0, 1200.125)]
CLEAN = "x,y\n1.5,-0.25\n2,1200.125\n"


def loose(**changes):
    return optimizer(**{"lipschitz": 1e6, "strategy": "paper", "bounds": (0, 5000)} | changes)


def write(content):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "t.csv"


def read(content=None, **options):
    opt = loose()
    import_csv(opt, "t.csv" if content is None else write(content), **options)
    return [(reading.x, reading.y) for reading in opt.readings]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        f"Scan at 20 °C, 5 µW\n{CLEAN}".encode("cp1252"),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        "sep=;\nX;Objective\n1,5;-0,25\n;\n2;1.200,125\n",
        "x\ty\n1,5\t−2,5E-1\n2\t1 200,125\n",
        '"x","y"\n"1,5","-0,25"\n"2","1200,125"\n',
        'x,y\n1.5,-0.25\n2,"1,200.125"\n',
        "   x      y\n 1.5  -0.25\n 2.0  1.200125D+03\n",
        'Scan of x and y\nDate,2026\n\n# say "hi\nx,y\nmm,1/s\n\n1.5,-0.25\n% pause\nx,y\n2,1200.125\n',
        'note,y,x\n"a, b\n# c",-0.25,1.5\n,1200.125,2\n',
        "x,y,T\n# y vs x\n1.5,-0.25,30\n2,1200.125,31\n",
        'x,y\n# x in mA, y in mW\n"# a, b",\n1.5,-0.25\n2,1200.125\n',
        "y vs x\nx y T\n1.5 -0.25 30\n2 1200.125 31\n",
        'note,x,y\nok,1.5,-0.25\n"!tripped, hot",2,1200.125\n',
        "x\t\ty\tT\n1.5\t-0.25\t30\n2\t1200.125\t31\n",
        "#,x,y\n1,1.5,-0.25\n2,2,1200.125\n",
        "x,y,objective\n1.5,7,-0.25\n2,7,1200.125\n",
    ],
)
def test_tables_as_people_save_them_read_like_a_clean_one(content):
    assert read(content) == ROWS


@pytest.mark.parametrize("header", ["x y", "x,y"])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_numpy_s_files(header, delimiter):
    np.savetxt("t.csv", ROWS, header=header, delimiter=delimiter)
    assert read() == ROWS
    np.savetxt("t.csv", np.fliplr(ROWS), delimiter=delimiter)
    assert read(x="2", y="1") == ROWS


@pytest.mark.parametrize(
    "options", [{}, {"sep": " "}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}]
)
def test_pandas_files(options):
    pd.DataFrame(ROWS, columns=["x", "y"]).to_csv("t.csv", **options)
    assert read() == ROWS


def test_other_columns_can_be_picked_in_any_code_page():
    assert read(CLEAN.replace("x,y", "Ток,Мощность").encode("cp1251"), x="ток", y="Мощность") == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("1,2\n3,4\n", "no header row"),
        ("volts,y\n1,2\n", "no column 'x'; its header has ['volts', 'y']"),
        ("x,X,y\n1,2,3\n", "ambiguous: 'x' and 'X'"),
        (CLEAN + "3,abc\n", "row 4, column 'y': 'abc' is not a number"),
        (CLEAN + "3,inf\n", "row 4, column 'y': 'inf'"),
        (CLEAN + "3,1_0\n", "'1_0' is not a number"),
        (CLEAN + "3,9.9E37\n", "row 4, column 'y': '9.9E37' is 9.9e37 or more"),
        (CLEAN + "#REF!,1\n", "row 4, column 'x': '#REF!'"),
        ("x,y\n3,\n4,NA\n", "no row with both a setting and a value"),
        (CLEAN + "3.1 2.5", "row 4 is ambiguous: '3.1 2.5' looks like data"),
        ("# x y T\n# y vs x\n1 2 30\n", "rows 1 and 2 could each be the header"),
        ("x,T,y,P\n1,20,2,7\n2,3,7\n", "row 3: ['2', '3', '7'] does not fit"),
        ("x,y\n1,5,2,5\n", "Decimal commas between commas are ambiguous"),
        ("x\ty\n1\t1,234\n", "'1,234' is ambiguous"),
        ("x;y\n1;950\n2;1.050\n", "'1.050' is ambiguous"),
        ("x;y\n1,5;2\n2.5;3\n", "row 3, column 'x': '2.5' does not use ','"),
        ('x,y,note\n1,2,"open\n3,4,b\n', "row 2: a quote is not closed"),
        (b"PK\3\4....", "Excel workbook"),
        (b"x,y\n\0\1\2,3\n1,2\n3,4\n", "binary"),
        pytest.param("x,y\n" + "1,2\n" * 100_001, "more than 100,000 rows", id="long"),
    ],
)
def test_a_bad_table_names_the_cause_and_imports_nothing(content, cause):
    opt = loose()
    with pytest.raises(InputError, match=re.escape(cause)):
        import_csv(opt, write(content))
    assert opt.readings == ()


@pytest.mark.parametrize(
    ("first", "cause"), [("0,1", "header that pandas writes"), ("1,OVLD", "row 1, column 2: 'OVLD'")]
)
def test_columns_by_position_neither_invent_a_row_nor_drop_one(first, cause):
    with pytest.raises(InputError, match=cause):
        read(f"{first}\n4,2\n", x="1", y="2")
    assert read("Run 5\nvolts,watts\n4,2\n", x="1", y="2") == [(4, 2)]


def test_a_row_that_starts_like_a_comment_is_skipped_aloud():
    with pytest.warns(DeltaSafeWarning, match=r"rows \[3\] hold numbers"):
        assert read("note,x,y\nok,4,2\n#2 retry,5,2.1\n") == [(4, 2)]


def test_importing_again_for_a_new_limit_adds_only_its_signal():
    opt = loose()
    import_csv(opt, write("x,y,Temp (C)\n4,2,20\n"))
    opt = opt.revised(limits=HEAT, safe_points=[4])
    with pytest.raises(InputError, match="no column 'Temp'"):
        import_csv(opt, "t.csv", signals={"heat": "Temp"})
    assert import_csv(opt, "t.csv", signals={"heat": "Temp (C)"}) == 1
    with pytest.warns(DeltaSafeWarning, match="already imported"):
        import_csv(opt, "t.csv", signals={"heat": "Temp (C)"})
    assert [(r.y, r.signals) for r in opt.readings] == [(2, {}), (None, {"heat": 20})]


def test_a_huge_or_missing_file_is_refused():
    with pytest.raises(InputError, match="Cannot read"):
        read()
    with open("t.csv", "wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(InputError, match="larger than 50 MB"):
        read()


def test_the_decimal_mark_can_be_stated():
    assert read("x\ty\n1\t1,234\n", decimal=",") == [(1, 1.234)]
    assert read("x\ty\n1\t1,234\n", decimal=".") == [(1, 1234)]


def test_a_second_import_adds_only_new_rows_and_says_so():
    opt = loose()
    assert import_csv(opt, write(CLEAN + "2,1200.125\n")) == 3
    with pytest.warns(DeltaSafeWarning, match="Skipped 3 rows of t.csv: already imported"):
        assert import_csv(opt, "t.csv") == 0
    with pytest.warns(DeltaSafeWarning, match="Skipped 2 rows"):
        assert import_csv(opt, write(CLEAN + "3,1\n")) == 1


def test_an_import_that_contradicts_is_kept_whole():
    with open_run("run.db", optimizer()) as run, pytest.raises(AssumptionError):
        import_csv(run, write(CLEAN + "9,1\n"))
    assert len(run.readings) == 3


def test_a_limit_without_a_column_is_pointed_out():
    with pytest.warns(DeltaSafeWarning, match="no column 'heat'"):
        import_csv(loose(limits=HEAT), write(CLEAN))


def test_on_an_xy_stage_y_is_a_knob():
    opt = tuner(bounds={"y": (0, 9), "x": (0, 9)}, safe_points=[{"x": 1, "y": 1}], lipschitz={"x": 1, "y": 1})
    with pytest.raises(InputError, match="no column 'objective'"):
        import_csv(opt, write("x,y\n1,2\n"))
    import_csv(opt, write("X,Y,power\n1,2,3\n"), y="power")
    assert (opt.readings[0].x, opt.readings[0].y) == ({"x": 1, "y": 2}, 3)


@pytest.mark.parametrize("names", [("a", "b", "heat"), ("=1+1", "time", "@µ;-x"), ("T", "t", "discarded")])
def test_an_export_imports_again_exactly_and_holds_no_formula(names):
    *knobs, signal = names

    def make():
        each = dict.fromkeys(knobs, 1)
        limits = {signal: Limit(lipschitz=each, noise_bound=1, at_most=9)}
        return tuner(bounds=dict.fromkeys(knobs, (-2, 2)), safe_points=[each], lipschitz=each, limits=limits)

    with open_run("run.db", make()) as run:
        run.tell(run.ask(), 0.1 + 0.2, {signal: -1e-300})
        run.ask()
        run.tell_failed('=HYPERLINK("x");@SUM(1)\n1,2', signals={signal: 1 / 3})
        run.add_reading(dict(zip(knobs, (-1.125, 1.234), strict=True)), -0.5)
        run.revise(discard=[2])
        export_csv(run, "t.csv")
        with pytest.raises(StorageError, match="not overwritten"):
            export_csv(run, "run.db")
    again = make()
    import_csv(again, "t.csv")
    assert [(r.x, r.y, r.signals, r.discarded) for r in again.readings] == [
        (r.x, r.y, r.signals, r.discarded) for r in run.readings
    ]
    text = Path("t.csv").read_text(encoding="utf-8-sig")
    assert "HYPERLINK" in text
    assert [r.time for r in again.readings] == pytest.approx([r.time for r in run.readings], abs=1e-5)
    for delimiter in ",;":
        cells = [cell for row in csv.reader(text.splitlines(), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if re.match(r"\s*([=+@]|-\D)", cell)]


def test_several_knobs_are_limited_to_20_000_rows_with_those_held():
    each = {"a": 1, "b": 1}
    opt = tuner(bounds=dict.fromkeys(each, (0, 9)), safe_points=[each], lipschitz=each)
    opt.add_reading(each, 5)
    with pytest.raises(InputError, match=r"20,001 rows\. With several knobs the most is 20,000"):
        import_csv(opt, write("a,b,y\n" + "1,2,5\n" * 20_001))
    with pytest.raises(InputError, match="20,000 rows, and the search holds 1 more"):
        import_csv(opt, write("a,b,y\n" + "1,2,5\n" * 20_000))
    assert len(opt.readings) == 1


@pytest.mark.parametrize("between", [",", ";", "\t", " "])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    "remark",
    [
        'Traceback:\n  File "rig.py", line 12, in measure\nValueError: 12.0 is outside (0, 10)\n',
        "calibration\n1,2\n[1.0, 2.0, 3.0, 4.0, 5.0]",
    ],
)
def test_a_quoted_cell_may_have_several_lines_with_numbers_in_them(between, place, remark):
    table = pd.DataFrame(ROWS, columns=["x", "y"])
    table.insert(place, "message", [remark, "fine"])
    table.to_csv("t.csv", sep=between, index=False)
    assert read() == ROWS


@pytest.mark.parametrize(
    "content",
    ['x,y,note\n1,2,"\n3,4,"\n', 'x,y,note\n1,2,"open\n3,4\n5,6,shut"\n', 'x,note,y\n1,"a,2\n3,b",4\n'],
)
def test_two_stray_quotes_swallow_no_row(content):
    with pytest.raises(InputError, match="row 2: a quote is not closed"):
        read(content)


def test_an_export_holds_nothing_that_a_terminal_would_obey():
    opt = loose()
    opt.ask()
    opt.tell_failed("\x1b[2J\x9b31m\x07driver \u202eerror at 20 °C\0", y=1.0)
    export_csv(opt, "t.csv")
    text = Path("t.csv").read_text(encoding="utf-8-sig")
    assert r"\x1b[2J\x9b31m\x07driver \u202eerror at 20 °C" in text
    assert text.replace("\n", "").isprintable()
