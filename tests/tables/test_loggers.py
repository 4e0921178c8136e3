"""Files as loggers and other optimizers save them: row numbers, events, failed trials and aborted scans."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from rigs import HEAT, optimizer

from deltasafe import DeltaSafeWarning, InputError, Limit, estimate, import_csv
from deltasafe.cli import main

pytestmark = pytest.mark.usefixtures("folder")
ROWS = [(4, 2.1), (5, 2.6), (6, 3)]
STEEP_HEAT = {"heat": Limit(at_most=90, lipschitz=1000, noise_bound=1)}
ABORTED = (
    "#F bench\n\n#S 1 ascan\n#L x  y\n#C stopped.\n\n#S 2 ascan\n#L x  y\n0 10\n1 11\n\n#S 3 ascan\n#L x  y\n0 50\n"
)


def read(content, **options):
    Path("t.csv").write_text(content, encoding="utf-8")
    opt = optimizer(lipschitz=1, noise_bound=1e4, strategy="paper", threshold=-1e6)
    import_csv(opt, "t.csv", **options)
    return [(reading.x, reading.y) for reading in opt.readings]


@pytest.mark.parametrize("between", [",", ";", "\t", "|", ", "])
@pytest.mark.parametrize("first", ["#", "# ", "%", "No:", '"#"'])
@pytest.mark.parametrize("last", [",,", ",,ok"])
def test_a_column_of_row_numbers_moves_no_name(first, last, between):
    content = f"{first},x,y,flag,note\n1,4.0,2.1,,\n2,5.0,2.6{last}\n3,6.0,3.0,,\n"
    assert read(content.replace(",", between)) == ROWS


@pytest.mark.parametrize(
    "content",
    ["#,x,y,flag\n1,4,2.1\n2,5,2.6\n", "#\tx\ty\tflag\n1\t4\t2.1\n2\t5\t2.6\n", "# x y note\n1 4 2.1\n2 5 2.6\n"],
)
def test_a_mark_that_may_name_the_row_numbers_is_refused(content):
    with pytest.raises(InputError, match="'#' may mark the header, or name a column of row numbers"):
        read(content)


def test_a_mark_that_is_only_likely_to_be_one_or_the_other_is_said_aloud():
    with pytest.warns(DeltaSafeWarning, match="took '#' in row 1 for the first column's name"):
        assert read("#,x,y,flag\n1,4,2.1,\n2,5,2.6,\n") == ROWS[:2]
    with pytest.warns(DeltaSafeWarning, match="took '#' in row 1 for a mark"):
        assert read("#\tx\ty\tT\n4\t2.1\t20\n6\t3\t20\n") == ROWS[::2]
    assert read("#\tx\ty\tT\n4.5\t2.1\t20\t\n") == [(4.5, 2.1)]


def test_row_numbers_are_no_settings_when_every_value_is_missing():
    with pytest.raises(InputError, match="no row with both a setting and a value"):
        read("#\tx\ty\n1\t4\t\n2\t5\t\n")


@pytest.mark.parametrize(
    ("content", "number", "rows", "note"),
    [
        (ABORTED, 2, [(0, 10), (1, 11)], "the file's scan 2, from row 9, which is number 1 of those with rows"),
        (ABORTED, 3, [(0, 50)], "the file's scan 3"),
        ("#S 41 a\n#L x  y\n0 1\n#S 42 a\n#L x  y\n0 2\n", 2, [(0, 2)], "the file's scan 42"),
        ("#S 1 a\n#L x  y\n0 1\n#S 1 a\n#L x  y\n0 2\n", 1, [(0, 1)], "from row 3"),
        ("#S 1 a\n#L x  y\n0 1\n#S 1 a\n#L x  y\n0 2\n", 2, [(0, 2)], "the file's scan 1, from row 6"),
        ("x,y\n\nx,y\n0,1\n\nx,y\n0,2\n", 2, [(0, 2)], "the scan from row 7"),
    ],
)
def test_a_number_that_could_mean_two_scans_says_which_was_read(content, number, rows, note):
    with pytest.warns(DeltaSafeWarning, match=note):
        assert read(content, scan=number) == rows


@pytest.mark.parametrize(
    ("content", "number", "cause"),
    [
        (ABORTED, 1, r"scan 1 has no rows of data. Its scans are: 2 \(row 8\)"),
        (f"{ABORTED}#S 4 ascan\n#L x  y\n", 4, "scan 4 has no rows"),
        ("#S 1 a\n#L x  y\n0 1\n#S 3 a\n#L x  y\n0 2\n", 2, "has no scan 2"),
        ("#S 7 a\n#L x  y\n0 1\n#S 7 a\n#L x  y\n0 2\n", 7, "several scans have the number 7"),
    ],
)
def test_a_scan_that_is_not_there_is_not_replaced_by_another(content, number, cause):
    with pytest.raises(InputError, match=cause):
        read(content, scan=number)


def test_scans_under_one_header_are_told_apart_by_their_titles():
    assert [read("x,y\n# Scan 1.\n0,1\n# Scan 2.\n0,2\n", scan=n) for n in (1, 2)] == [[(0, 1)], [(0, 2)]]


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(
    "row", ["9,7,,failed", "9,7,NA,", "9,7,nan,", "9,7,None,", "9,7,-,", "9,7", "9,,1.5,", "9,,,lid up"]
)
def test_a_row_without_a_reading_is_skipped_and_counted(row, place):
    rows = [f"{n},{x},{y},done" for n, (x, y) in enumerate(ROWS)]
    rows.insert(place, row)
    with pytest.warns(DeltaSafeWarning, match=f"skipped 1 row with no reading, the first at row {place + 2}"):
        assert read("\n".join(["trial,x,y,state", *rows])) == ROWS


@pytest.mark.parametrize("row", [",,lid opened", "lid opened", "lid opened,,", "NA,NA,NA"])
def test_a_row_of_words_among_the_readings_is_no_header(row):
    with pytest.warns(DeltaSafeWarning, match="skipped 2 rows"):
        assert read(f"x,y,event\n4,2.1,\n{row}\n5,2.6,\n6,3,\nNA,NA,NA\n") == ROWS


@pytest.mark.parametrize("row", ["7,2.l,", "7,OVLD,", "7,inf,", "7,####,", "7..1,,", "7;2.5", "7,,,2.5"])
def test_a_row_that_may_hold_a_damaged_reading_is_refused(row):
    with pytest.raises(InputError, match="row 3"):
        read(f"x,y,note\n4,2.1,\n{row}\n5,2.6,\n")


def test_a_row_with_only_a_limit_s_signal_is_a_reading():
    Path("t.csv").write_text("x,y,heat\n4,NaN,20\n")
    opt = optimizer(limits=HEAT)
    import_csv(opt, "t.csv")
    assert [(reading.y, reading.signals) for reading in opt.readings] == [(None, {"heat": 20})]


@pytest.mark.parametrize("mark", ["", "# "])
@pytest.mark.parametrize("first", [0, 1])
def test_a_log_with_an_event_and_an_occasional_last_column_is_read_whole(first, mark):
    rows = [f"2025-03-14 {hour:02}:00:00,{20 + hour / 100}" for hour in range(24)]
    rows[first::6] = [f"{row},3.6" for row in rows[first::6]]
    rows.insert(5, "2025-03-14 04:43:12,,lid opened")
    Path("t.csv").write_text("\n".join([f"{mark}time,y,battery", *rows]))
    with pytest.warns(DeltaSafeWarning, match="skipped 1 row with no reading"):
        assert estimate("t.csv", time="time").rows == 24


def test_a_refusal_shows_a_long_name_whole_or_marks_the_cut():
    name = "Photodiode current behind the second mirror (mA)"
    with pytest.raises(InputError, match=re.escape(repr(name))):
        read(f"x,{name}\n4,2.1\n")
    with pytest.raises(InputError, match=r"Photodiode.*\.\.\..*mA"):
        read(f"x,{name * 2}\n4,2.1\n")


def test_advice_is_in_python_s_words_there_and_in_flags_at_the_command(capsys):
    with pytest.raises(InputError, match="Give time_zone: local"):
        read("x,y,t\n4,2,2025-03-14 10:00\n", time="t")
    assert main(["estimate", "t.csv", "--x", "3", "--y", "z"]) == 2
    assert "Pick columns with --x and --y" in capsys.readouterr().err


def test_an_integer_is_a_position_and_never_a_name():
    assert read("a,b\n4,2.1\n", x=1, y=np.int64(2)) == ROWS[:1]
    with warnings.catch_warnings(action="ignore"):
        assert read("volts,3,2\n4,2.1,9\n", x="volts", y=2) == ROWS[:1]
    for bad in (0, True, 1.5):
        with pytest.raises(InputError, match="x must be"):
            read("a,b\n4,2.1\n", x=bad, y=2)


def guarded(content, **columns):
    """The readings of a table whose limit's signal is in the column "heat", or else the fourth."""
    Path("t.csv").write_text(content, encoding="utf-8")
    opt = optimizer(safe_points=[1], threshold=None, lipschitz=None, noise_bound=None, limits=STEEP_HEAT)
    import_csv(opt, "t.csv", **columns)
    return [(reading.x, reading.y, reading.signals["heat"]) for reading in opt.readings]


@pytest.mark.parametrize("header", ["status,gain,power,heat\n", ""])
@pytest.mark.parametrize("first", ["ok,1,2.5,20\ntripped,9,,95\n", "tripped,9,NaN,95\nok,1,2.5,20\n"])
def test_columns_by_position_lose_no_labelled_row(header, first):
    rows = guarded(f"{header}{first}ok,2,3.0,22\nfailed,3,,24\nok,4,4.5,26\n", x=2, y=3, signals={"heat": 4})
    assert sorted(rows) == [(1, 2.5, 20), (2, 3, 22), (3, None, 24), (4, 4.5, 26), (9, None, 95)]


@pytest.mark.parametrize("header", ["status,gain,power,heat\n", ""])
@pytest.mark.parametrize("cell", ["OVLD", "trip"])
def test_columns_by_position_do_not_take_a_bad_labelled_row_for_a_title(header, cell):
    with pytest.raises(InputError, match=f"'{cell}' is not a number"):
        guarded(f"{header}tripped,9,{cell},95\nok,1,2.5,20\nfailed,3,,24\n", x=2, y=3, signals={"heat": 4})


@pytest.mark.parametrize("state", ["PENDING", "running", "Queued"])
def test_trials_that_have_no_result_yet_are_skipped(state):
    content = f"solvent,x,y,heat\nwater,1,{state},{state}\nwater,2,{state},{state}\nwater,3,56,21\nwater,4,61,22\n"
    with pytest.warns(DeltaSafeWarning, match="skipped 2 rows"):
        assert guarded(content) == [(3, 56, 21), (4, 61, 22)]


TIMES, NAMES = [f"2025-03-04T09:3{n}Z" for n in range(3)], ["Ann", "Bo", "Cy"]


@pytest.mark.parametrize("total", ["Total", "Average", "Std", "Std. Dev.", "MAX:", "Mean of 3", "Sum (n=3)"])
@pytest.mark.parametrize(("name", "labels"), [("time", TIMES), ("who", NAMES)])
@pytest.mark.parametrize("layout", ["{0},{1},{2}", "lab,{0},{1},{2}"])
@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_summary_row_under_times_or_names_is_refused(total, name, labels, layout, place):
    rows = [(label, *row) for label, row in zip(labels, ROWS, strict=True)]
    rows.insert(place, (total, 5, 2.5))
    with pytest.raises(InputError, match=f"row {place + 2} is ambiguous.*may be a total"):
        read("\n".join(layout.format(*row) for row in [(name, "x", "y"), *rows]))


@pytest.mark.parametrize("layout", ["{0},{1},{2}", "{1},{2},{0}"])
@pytest.mark.parametrize("total", ["Total", "Summe"])
def test_a_summary_row_in_the_column_of_times_is_not_taken_for_a_time(layout, total):
    rows = [("time", "x", "y"), (TIMES[0], 4, 2.1), (TIMES[1], 5, 2.6), (total, 9, 4.7)]
    with pytest.raises(InputError, match=f"'{total}', so it may be a total"):
        read("\n".join(layout.format(*row) for row in rows), time="time")


@pytest.mark.parametrize(
    "content",
    [
        "who,x,y\nMax,4,2.1\nMax,5,2.6\nAnn,6,3\n",
        "sample,x,y\nStd 1,4,2.1\nStd 2,5,2.6\nblank,6,3\n",
        "x,y,unit,note\n4,2.1,count,\n5,2.6,count,\n6,3,count,mean of 3\n",
    ],
)
def test_names_units_and_remarks_are_no_totals(content):
    assert read(content) == ROWS


@pytest.mark.parametrize("bar", "|│")
@pytest.mark.parametrize("rule", ["-------------------", "|---|---|---|"])
def test_a_framed_table_is_read_by_name_and_refused_by_position(bar, rule):
    rows = "".join(f"| {n} | {y} | {x} |\n" for n, (x, y) in enumerate(ROWS))
    content = f"| step | flux | tilt |\n{rule}\n{rows}===================\n".replace("|", bar)
    with warnings.catch_warnings(action="ignore"):  # a rule may count as a row without a reading
        assert read(content, x="tilt", y="flux") == ROWS
    for x, y in [(3, 2), (4, 2)]:
        with pytest.raises(InputError, match="framed by bars"):
            read(content, x=x, y=y)
