"""Files shaped like those that instruments save give exactly their numbers, or a refusal that names the cause."""

import random
import re
import warnings
from pathlib import Path

import pytest
from rigs import optimizer

from deltasafe import DeltaSafeWarning, InputError, import_csv

pytestmark = pytest.mark.usefixtures("folder")
ROWS = [(0, 10), (1, 15), (2, 18)]
SPACED, COMMAS, TABS = ("".join(f"{x}{between}{y}\n" for x, y in ROWS) for between in " ,\t")
LABVIEW = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nTime\t09:12:01.25\n***End_of_Header***\t\n"
SEGMENT = (
    "\t\nChannels\t2\t\t\nSamples\t3\t3\t\nDate\t2026/03/02\t2026/03/02\t\nTime\t09:12:01.25\t09:12:01.25\t\n"
    "Y_Unit_Label\tAmps\tWatts\t\nX0\t0.00E+0\t0.00E+0\t\nDelta_X\t1.0\t1.0\t\n***End_of_Header***\t\t\t\n"
    "X_Value\tLaser drive\tPower\tComment\n"
)
SPEC = "#F gap\n#E 1772442000\n#O0 Two Theta  slit\n\n#S 1  ascan  tth 0 2  2 1\n#D Mon Mar 02 09:12:01 2026\n#P0 4 7\n"
NIST = """A study of gain
File Format:   ASCII
               Data              (lines 21 to 23)

Reference:     Nobody, A. (1999), "On the gain of x
               and y," pp. 3 4.
               1999, 12, somewhere.
Data:          1 Response  (y = gain)
               1 Predictor (x = bias)
               3 Observations
               y = b1 * x + e

        Start 1     Start 2           Parameter     Standard Deviation
  b1 =   1           2             4.0000000000E+00  5.7735026919E-01

Degrees of Freedom:                                 2

Data:   y          x
      10.0E0     0.0E0
      15.0E0     1.0E0
      18.0E0     2.0E0
"""
TWO_SCANS = (
    f"#S 1 ascan mirror 0 2\n#L mirror  counts\n{SPACED}\n#S 2 ascan slit 0 2\n#L slit  counts\n0.01 500\n1.01 510\n"
)


def read(content, x=None, y=None, **options):
    Path("t.dat").write_text(content, encoding="utf-8")
    opt = optimizer(lipschitz=1, noise_bound=1e4, strategy="paper", bounds=(-5000, 5000), threshold=-1e6)
    import_csv(opt, "t.dat", x=x, y=y, **options)
    return [(reading.x, reading.y) for reading in opt.readings]


LAYOUTS = {
    "title with a digit": (f"# Scan 1\n{SPACED}", "1 2"),
    "title with both digits": (f"# 2 1\n# Run 2\n{SPACED}", "1 2"),
    "title over a header": (f"Scan 1\nvolts watts\n{SPACED}", "volts watts", "1 2", "1 watts"),
    "preamble": ("Mode,Plain\nWrap,1\nCount,3\nIndex,Reading,Unit\n0,10,V\n1,15,V\n2,18,V\n", "Index Reading", "1 2"),
    "preamble and no header": (f"Model,Q7\nPoints,3\n\n{COMMAS}End\n", "1 2"),
    "labview": (f"{LABVIEW}{SEGMENT}7\t0\t10\n8\t1\t15\tcheck\n9\t2\t18\n", "2 Power", "2 3"),
    "labview with no x": (f"{LABVIEW}{SEGMENT}\t0,0\t10,0\n\t1,0\t15,0\n\t2,0\t18,0\n", "2 Power", "2 3"),
    "labview segments": (f"{LABVIEW}{SEGMENT}7\t0\t10\n8\t1\t15\n{SEGMENT}9\t2\t18\n", "2 Power", "2 3"),
    "labview with commas": (
        f"{LABVIEW}{SEGMENT}0\t7\t10\n1\t8\t15\n2\t9\t18\n".replace("\t", ","),
        "X_Value Power",
        "1 3",
    ),
    "labview with long comments": ("X_Value\tA\tComment\n0\t10\tup\tagain\n1\t15\t7\n2\t18\n", "X_Value A", "1 2"),
    "numbers in notes": ("x,y,note\n0,10,a;1;2\n1,15,b;3;4\n2,18,5 6 7 8\n", "x y"),
    "a name in the rows": ("a,y,axis\n0,10,y\n1,15,y\n2,18,y\n", "1 y"),
    "mixed labels": ("id,x,y\n1,0,10\n2,1,15\nA3,2,18\n", "x y"),
    "remark unlike the header": ("# x,y\n0,10\n# second pass\n1,15\n2,18\n", "x y", "1 2"),
    "labview with x twice": ("X_Value\tA\tX_Value\tB\tComment\n0\t5\t0\t10\n1\t6\t1\t15\n2\t7\t2\t18\n", "X_Value B"),
    "spec": (f"{SPEC}#N 2\n#L mirror  counts\n0 10\n#C paused\n1 15\n2 18\n#C aborted\n", "mirror counts", "1 2"),
    "spec with spaces in names": (f"{SPEC}#L Two Theta  H  counts\n7 0 10\n8 1 15\n9 2 18\n", "H counts", "2 3"),
    "spec with spectra": (f"{SPEC}#L a  b\n@A 1 2\\\n 3 4\n0 10\n@A 5 6\\\n 7 8\n1 15\n2 18\n", "a b", "1 2"),
    "spec after an empty scan": (f"#S 1 a\n#L b  a\n#S 2 a\n#L a  b\n{SPACED}", "a b", "1 2"),
    "nist": (NIST, "x y", "2 1"),
    "label before the names": ("# Columns: y, t, x\n10,5,0\n15,5,1\n18,5,2\n", "x y", "3 1"),
    "mark before a tab": (f"#\tx\ty\n{TABS}", "x y", "1 2"),
    "scope with a long header": (
        "CH1,CH2,Start,Increment,\nVolt,Volt,0.0,1e-03\n0,10,\n1,15,\n2,18,\n",
        "CH1 CH2",
        "1 2",
    ),
    "scope with segments": (
        f"Q9,17\nSegments,1,Size,3\nSegment,TrigTime,Since\n#1,02-Mar-2026 09:12:01,0\nTime,Ampl\n{COMMAS}",
        "Time Ampl",
        "1 2",
    ),
    "scope with settings beside": ("Record Length,3.0e0,,0,10,\nSource,CH1,,1,15,\n,,,2,18,\n", "4 5"),
    "scope with settings above": (
        "Model,M4\nGain,2,5\nOffset,0.1,0.2\n,,\nLabel,,\nTIME,CH1,CH2\n(s),(V),(V)\n\n7,0,10\n8,1,15\n9,2,18\n",
        "CH1 CH2",
        "2 3",
    ),
    "names before the numbers": ("Gain,2,5\nwho,a,b\nAnn,0,10\n\nBo,1,15\nwho,a,b\nCy,2,18\n", "a b"),
    "names and no header": ("Ann,0,10\nBo,1,15\nCy,2,18\n", "2 3"),
    "three lines of header": (f"a\tb\nmA\tmW\nset\tread\n{TABS}", "a b", "1 2"),
    "later header in another order": ("# x y\n0 10\n1 15\n# y x\n18 2\n", "x y"),
    "later plain header in another order": ("x,y\n0,10\n1,15\n\nPart 2\ny,x\n18,2\n", "x y"),
    "remark with a full stop": ("# x y\n0 10\n# lamp on.\n1 15\n# pass 2\n2 18\n", "x y", "1 2"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_instruments_files_read_by_name_and_by_position(layout):
    content, *picks = LAYOUTS[layout]
    for pick in picks:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*may have them as names")
            assert read(content, *pick.split()) == ROWS


@pytest.mark.parametrize(
    ("content", "pick", "cause"),
    [
        (TWO_SCANS, "1 2", "1 (row 2) ['mirror', 'counts']; 2 (row 8) ['slit', 'counts']. Pick one with scan="),
        (TWO_SCANS, "1 counts", "the header changes at row 8"),
        (TWO_SCANS, "gap counts", "no column 'gap'; its header has ['mirror', 'counts']. Its scans are"),
        (f"# x y\n{SPACED}# y x\n16 3\n", "1 2", "changes at row 5"),
        (f"# x y\n{SPACED}# volts amps\n16 3\n", "x y", "changes at row 5"),
        (f"x,y\n{COMMAS}#volts,amps\n16,3\n", "x y", "changes at row 5"),
        (f"x y\n{SPACED}# y rising\n3 20\n", "x y", "changes at row 5"),
        (f"x,y\nmA,V\n{COMMAS}x,y\nA,V\n3,16\n", "x y", "changes at row 6"),
        (f"a,y\nmm,V\n{COMMAS}b,y\nmm,V\n3,16\n", "1 2", "['a', 'y'] over ['mm', 'V']; 2 (row 7) ['b', 'y'] over"),
        (f"# x (mm) y (V)\n{SPACED}# y (V) x (mm)\n16 3\n", "1 2", "changes at row 5"),
        (f"#L a  b\n{SPACED}#L c  a  b\n5 0 11\n", "a b", "changes at row 5"),
        ("Mode,Plain\nWrap,1\nIndex,Reading,Unit\n1,0.5,V\n", "x y", "its header has ['Index', 'Reading', 'Unit']"),
        ("n,x,y\n1,0,10\n2,1,15\nMean,0.5,12.5\n", "x y", "row 4 is ambiguous: it starts with 'Mean'"),
        ("t,5,6\n0,0,10\n1,1,15\n", "2 3", "row 1 is ambiguous: it starts with 't'"),
        ("x,y\n1,5,2,5\n", "1 2", "Decimal commas"),
        ("Time (s) x y\n1 0 10\n2 1\n", "x y", "does not fit the header ['Time (s)', 'x', 'y'] of row 1"),
        (f"x,y\n{COMMAS}y;x\n16;3\n", "x y", "row 6 is ambiguous: '16;3' looks like data"),
        (f"y;x\n16;3\nx,y\n{COMMAS}", "x y", "row 2 is ambiguous: '16;3' looks like data"),
        (f"y;x\n16;3\nx,y\n{COMMAS}", "1 2", "row 2 is ambiguous: '16;3' looks like data"),
        (f"a,b\nOVLD,3\n{COMMAS}", "1 2", "row 2, column 'a': 'OVLD'"),
        (f"a,b\nabout 1.5,3\n{COMMAS}", "1 2", "row 2, column 'a': 'about 1.5'"),
        (f"a,b\n{COMMAS}", "1 a", "column 1 is picked twice"),
        (f"a,b\n{COMMAS}", "1 3", "no column '3'; its header has ['a', 'b']"),
        ("x,y\n1 mA,2 V\n", "x y", "row 2, column 'x': '1 mA' is not a number. The header is ['x', 'y']"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_header_that_was_used(content, pick, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(content, *pick.split())


def test_one_scan_of_several_is_picked_by_its_names_or_its_number():
    with pytest.warns(DeltaSafeWarning, match="left out the scans that lack these columns, which start at row 2"):
        assert read(TWO_SCANS, "slit", "counts") == [(0.01, 500), (1.01, 510)]
    assert read(TWO_SCANS, "1", "2", scan=1) == ROWS
    with pytest.raises(InputError, match="has no scan 3"):
        read(TWO_SCANS, "1", "2", scan=3)


@pytest.mark.parametrize(
    ("content", "pick", "note"),
    [
        ("x-axis,1,2\nsecond,Volt,Volt\n0,7,10\n1,8,15\n2,9,18\n", "x-axis 2", "position 2 is another column, '1'"),
        ("x-axis,1,2\nsecond,Volt,Volt\n0,10,7\n1,15,8\n2,18,9\n", "1 2", "row 1 may have them as names"),
        (f"Scan 1\n{SPACED}", "1 2", "row 1, 'Scan 1', is taken for a title"),
        ("x y\n0 10\n# lamp on\n1 15\n2 18\n", "x y", "row 3, '# lamp on', is taken for a remark"),
    ],
)
def test_a_choice_that_the_file_leaves_open_is_said_aloud(content, pick, note):
    with pytest.warns(DeltaSafeWarning, match=re.escape(note)):
        assert read(content, *pick.split()) == ROWS


def random_table(rng):
    """A file, the columns to ask for, and the numbers that they hold."""
    between = rng.choice([",", ", ", ";", "\t", "|", " ", "   "])
    point = rng.choice(".,") if between in ";\t" else "."
    names = rng.sample(["x", "y", "Time", "CH1", "gap", "2theta", "counts", "I_mon"], rng.randint(2, 5))
    x, y = rng.sample(names, 2)
    by_position, mark = rng.random() < 0.5, rng.choice(["", "", "", "# ", "% ", "#L ", "Data: "])
    units = dict(zip(names, rng.choices(["mm", "(V)", "1/s", "Volt", "[K]"], k=5), strict=False))
    has_header, has_units = not by_position or rng.random() < 0.7, rng.random() < 0.3
    tail = rng.choice(["", "", "", between])
    # A logger's export numbers its rows, and has last columns that are mostly empty.
    counter = rng.choice(["#", "#", "# ", "%", "No:", "No."]) if has_header and rng.random() < 0.3 else ""
    remarks = rng.sample(["flag", "note", "event"], rng.randint(0, 2)) if counter and between.strip(" ") else []
    drops_empty_cells = rng.random() < 0.3
    if counter:
        mark, has_units = counter + between, False

    def titles():
        digit = rng.randint(1, 3)
        pool = [f"# Scan {digit}", f"Run {digit}", f"# {digit} of 2", f"Plot of {y} against {x} at 3 K", "", "My scan"]
        pool += [f"# {digit} 2", "2026-03-02 09:12:01", f"{digit} Observations", "Date: 2 March 2026", f"% {y}"]
        settings = [["Count", digit], ["Mode", "Plain"], ["Gain", 2, digit], ["Size", digit, "Rate", 0.5]]
        return rng.sample(pool + [between.join(map(str, cells)) for cells in settings], rng.randint(0, 4))

    lines, truth, order = titles(), [], names
    for part in range(rng.choice([1, 1, 2, 3]) if has_header else 1):
        if part:
            lines += ["", *titles()] * rng.randint(0, 1)
            other = [name.replace(x, "slit") for name in names]
            order = rng.choice([names, rng.sample(names, len(names)), other, [f"aux{i}" for i in range(len(names))]])
        if has_header:
            lines.append(mark + between.join(order + remarks) + rng.choice([tail, between + "Comment"]))
            lines += [between.join(units.get(name, "mm") for name in order)] * has_units
        for number in range(1, rng.randint(2, 5)):
            row = {name: rng.choice([rng.randint(4, 900), round(rng.uniform(-90, 90), 2)]) for name in order}
            cells = {name: rng.choice(["{}", "{:.4e}"]).format(v).replace(".", point) for name, v in row.items()}
            failed = has_header and y in order and rng.random() < 0.1
            if failed:
                cells[y] = rng.choice(["NA", "nan", ""] if between.strip(" ") else ["NA", "nan"])
            written = [*([str(number)] if counter else []), *cells.values()]
            written += [rng.choice(["", "", "", "ok"]) for _ in remarks]
            line = between.join(written)
            lines.append(line.rstrip(between) if drops_empty_cells else line + tail)
            lines += rng.choice([[]] * 8 + [[""], ["# the lamp was moved a little here"]])
            truth += [(row[x], row[y])] if x in order and not failed else []
    picks = [str(names.index(name) + (2 if counter else 1)) if by_position else name for name in (x, y)]
    return "\n".join(lines) + "\n", picks, truth


@pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
def test_a_random_table_gives_exactly_its_numbers_or_is_refused():
    cases, refused = 600, 0
    for seed in range(cases):
        content, picks, truth = random_table(random.Random(seed))
        try:
            assert read(content, *picks) == truth, f"seed {seed}, {picks}:\n{content}"
        except InputError:
            refused += 1
    assert refused < 0.35 * cases  # about a quarter hold scans that must not be merged
