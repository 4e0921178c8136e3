"""A column of times gives the moments that it means, or a refusal with the option that settles it."""

import re
import time
import warnings
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from rigs import optimizer

from deltasafe import DeltaSafeWarning, Drift, InputError, estimate, export_csv, import_csv, open_run
from deltasafe.cli import main

pytestmark = pytest.mark.usefixtures("folder")
T = datetime(2025, 3, 14, 15, 30, tzinfo=UTC).timestamp()
UTC_ZONE, BERLIN = {"time_zone": "UTC"}, {"time_zone": "Europe/Berlin"}


def drifting(**changes):
    return optimizer(**{"drift": Drift(per_hour=0.5), "strategy": "guided", "budget": 20} | changes)


def table(*cells, header="t"):
    Path("t.csv").write_text(f"{header}\tx\ty\n" + "".join(f"{cell}\t4\t2\n" for cell in cells), encoding="utf-8")
    return "t.csv"


def read(*cells, **options):
    opt, names = drifting(), ["t", "u"][: 1 + cells[0].count("\t")]
    import_csv(opt, table(*cells, header="\t".join(names)), time=names, **options)
    return opt.readings


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("2025-03-14T15:30:00Z", {}),
        ("2025-03-14 16:30:00.000+01:00", {"time_zone": "Asia/Tokyo"}),
        ("2025-03-14T10:00:00-0530", {}),
        ("20250314T153000Z", {}),
        ("Fri, 14 Mar 2025 15:30:00 GMT", {}),
        ("Fri Mar 14 2025 16:30:00 GMT+0100 (Central European Standard Time)", {}),
        ("Fri Mar 14 16:30:00 CET 2025", BERLIN),
        ("Fri Mar 14 15:30:00 2025", UTC_ZONE),
        ("2025/03/14 16:30", BERLIN),
        ("2025-03-14_15-30-00", UTC_ZONE),
        ("20250314153000", UTC_ZONE),
        ("2025年3月14日 15:30:00", UTC_ZONE),
        ("14.03.2025 16:30:00,000", {"time_zone": "+01:00"}),
        ("3/14/2025 3:30:00 PM", UTC_ZONE),
        ("3/15/25 12:30\u202fam", {"time_zone": "Asia/Tokyo"}),
        ("March 14th, 2025 at 12:30 p.m.", {"time_zone": " -03:00"}),
        ("14-Mar-2025 15:30:00", UTC_ZONE),
        ("14-Mar-25 15:30", {"time_format": "day-first", **UTC_ZONE}),
        ("14/03/2025\t3:30 PM", UTC_ZONE),
        ("2025-03-14 00:00:00\t15:30:00", UTC_ZONE),
        ("073 2025 1530", {"time_format": "%j %Y %H%M", **UTC_ZONE}),
        (f"{T:.0f}", {}),
        (f"{T:.3f}".replace(".", ",") + "0", {}),
        (f"{T:.0f}000", {}),
        (f"{T:.0f}000000000", {}),
        (f"{T + 2082844800:.6f}", {"time_format": "labview"}),
        ("45730.6875", {"time_format": "excel", **BERLIN}),
        ("45730\t0.6875", {"time_format": "excel", **BERLIN}),
        ("1800", {"time_format": "seconds since 2025-03-14T15:00Z"}),
        ("1.5", {"time_format": "hours since 2025-03-14 15:00", **BERLIN}),
    ],
)
def test_each_spelling_gives_the_same_moment(cell, options):
    assert read(cell, **options)[0].time == pytest.approx(T, abs=1e-3)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the zone cannot be set")
def test_local_is_this_computer_s_zone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        readings = read("2025-03-14 11:30:00", time_zone="local")
    time.tzset()
    assert readings[0].time == T


@pytest.mark.parametrize(
    ("cells", "options", "cause"),
    [
        (["2025-03-14 15:30"], {}, "row 2, column 't': '2025-03-14 15:30' has no time zone"),
        (["2025-03-14 15:30 CST"], {}, "has CST, which can mean several zones"),
        (["2025-03-14 15:30 EST"], BERLIN, "has EST, but the zone Europe/Berlin has CET"),
        (["03/03/2025 9:00", "04/03/2025 9:00"], UTC_ZONE, "row 3, column 't': '04/03/2025 9:00' is ambiguous"),
        (["04.03.2025"], UTC_ZONE, "04 March 2025 with time_format='day-first' or 03 April 2025 with"),
        (["14/03/25 9:00"], UTC_ZONE, "25 March 2014 with time_format='year-first'"),
        (["14/03/2025", "03/15/2025"], UTC_ZONE, "'03/15/2025' is not day-first, as row 2 is"),
        (["2025-03-30 02:30"], BERLIN, "does not exist in the zone Europe/Berlin"),
        (["2025-02-30 02:30Z"], {}, "is not a date that exists"),
        (["2025-03-14 25:30Z"], {}, "is not a time of day"),
        (["15:30:00"], UTC_ZONE, "has no date"),
        (["2925-03-14T15:30Z"], {}, "in the future"),
        (["0", "60"], {}, "If it is an elapsed time, say so, as in time_format='seconds since"),
        (["0", f"{T:.0f}"], {}, "is ambiguous"),
        (["45730.5"], UTC_ZONE, "With time_format='excel', the first is 2025-03-14"),
        ([f"{T + 2082844800:.0f}"], {}, "With time_format='labview', the first is 2025-03-14"),
        ([f"{T + 2082844800:.0f}"], {"time_format": "posix"}, "in the future"),
        (["60"], {"time_format": "seconds"}, "is an elapsed time, not a date"),
        (["60"], {"time_format": "seconds since 2025-03-14 15:00"}, "has no time zone"),
        (["1e999"], {"time_format": "excel"}, "too large"),
        (["yesterday"], {}, "is not a date that is understood"),
        (["60"], {"time_format": "unix"}, "time_format must be one of"),
        (["60"], {"time_zone": "Mars/Base"}, "time_zone must be local, UTC"),
    ],
)
def test_a_doubtful_time_is_refused_with_its_cause(cells, options, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(*cells, **options)


def test_one_date_settles_the_order_of_the_others():
    assert read("03/04/2025 15:30", "03/14/2025 15:30", **UTC_ZONE)[0].time == T - 10 * 86400


@pytest.mark.parametrize(
    ("cell", "options", "first", "last"),
    [
        ("2025-03-14", UTC_ZONE, T - 55800, T + 30600),
        ("2025-03-14 15:30Z", {}, T, T + 60),
        ("1.742E+09", {}, 1.7415e9, 1.7425e9),
        ("45730.65", {"time_format": "excel", **UTC_ZONE}, T - 72, T + 792),
    ],
)
def test_a_coarse_time_counts_as_any_moment_that_it_could_be(cell, options, first, last):
    assert read(cell, **options)[0].taken == pytest.approx((first, last), abs=0.01)


def test_the_hour_that_comes_twice_counts_as_either():
    with pytest.warns(DeltaSafeWarning, match="row 2, column 't': '2025-10-26 02:30:00' came twice"):
        first, last = read("2025-10-26 02:30:00", **BERLIN)[0].taken
    assert (first, last - first) == (datetime(2025, 10, 26, 0, 30, tzinfo=UTC).timestamp(), 3600)
    assert read("2025-10-26 02:30:00 CET", **BERLIN)[0].time == last


def test_rows_without_a_time_are_of_unknown_age_and_certify_nothing():
    opt = drifting()
    with pytest.warns(DeltaSafeWarning, match="Name the column of times with time"):
        assert import_csv(opt, table("whenever", header="time")) == 1
    assert opt.result(time=T).safe_intervals == ((4, 4),)
    assert opt.readings[0].time is None
    opt = drifting()
    with pytest.warns(DeltaSafeWarning, match="1 row without a time"):
        assert import_csv(opt, table(f"{T:.0f}", ""), time="t") == 2
    assert [reading.time for reading in opt.readings] == [T, None]


def test_a_reading_from_a_table_ages_from_its_time():
    opt = drifting()
    import_csv(opt, table(f"{T:.0f}"), time="t")
    widths = [np.ptp(opt.result(time=T + 3600 * hours).safe_intervals) for hours in (0, 1, 100)]
    assert widths[0] > widths[1] > widths[2] == 0


def test_with_drift_equal_values_at_other_times_are_other_readings():
    for opt, new in ((drifting(), 1), (optimizer(), 0)):
        import_csv(opt, table(f"{T:.0f}"), time="t")
        with warnings.catch_warnings(action="ignore"):
            assert import_csv(opt, table(f"{T + 60:.0f}"), time="t") == new
            assert import_csv(opt, "t.csv", time="t") == 0
            assert import_csv(opt, "t.csv") == 0


def test_a_column_called_time_is_ignored_unless_named():
    opt = optimizer()
    assert import_csv(opt, table("whenever", header="time")) == 1
    assert opt.readings[0].time is None


def told_twice():
    opt = drifting()
    opt.tell(opt.ask(time=T), 2, time=T + 100.25)
    opt.tell(opt.ask(time=T + 200), 2.1, time=T + 300)
    return opt


def test_an_export_restores_times_and_corrections():
    opt, again = told_twice(), drifting()
    opt.correct(1, y=1.9)
    opt.correct(2, y=1.95)
    export_csv(opt, "out.csv")
    with open_run("run.db", again) as run:
        assert import_csv(run, "out.csv") == 4
    with open_run("run.db") as run, pytest.warns(DeltaSafeWarning, match="Skipped 4 rows"):
        assert import_csv(run, "out.csv", time="time") == 0
    fields = [[(r.x, r.y, r.time, r.taken, r.discarded, r.replaces) for r in one.readings] for one in (opt, run)]
    assert fields[0] == fields[1]
    assert run.readings[0].taken == (T, T + 100.25)


def test_a_later_export_mends_the_typo_that_an_earlier_one_brought():
    opt, other = told_twice(), drifting()
    export_csv(opt, "out.csv")
    import_csv(other, "out.csv")
    opt.correct(1, y=1.9)
    opt.correct(2, y=1.95)
    export_csv(opt.revised(discard=[0]), "out.csv")
    for new in (2, 0):
        with pytest.warns(DeltaSafeWarning, match="Skipped"), pytest.warns(DeltaSafeWarning, match=r"\[0\] of this"):
            assert import_csv(other, "out.csv") == new
    assert [r.y for r in other.readings if not r.discarded] == [2, 1.95]


def test_an_export_keeps_the_age_that_a_step_back_of_the_clock_gave():
    opt, again = told_twice(), drifting()
    opt.tell(opt.ask(time=T - 3600), 2, time=T - 3500)
    export_csv(opt, "out.csv")
    import_csv(again, "out.csv")
    assert again.readings[0].taken[0] == T - 3900
    assert again.result(time=T).safe_intervals == opt.result(time=T).safe_intervals


def test_the_times_of_storing_in_an_old_export_make_no_reading_young():
    Path("t.csv").write_text(
        "index,x,objective,source,discarded,time,note\n0,4,2,added,no,2025-03-14T15:30:00+00:00,\n"
    )
    opt = optimizer()
    with pytest.warns(DeltaSafeWarning, match="stored, not taken"):
        import_csv(opt, "t.csv", time="time")
    assert opt.readings[0].time is None


def night(stamps, y, **options):
    Path("t.csv").write_text("t,y\n" + "".join(f"{t},{value:.4f}\n" for t, value in zip(stamps, y, strict=True)))
    return estimate("t.csv", time="t", **options)


@pytest.mark.parametrize("sigma", [0.002, 0.05])
def test_a_night_s_log_separates_drift_from_noise(sigma):
    hours = np.arange(900) / 60
    true, error = 0.2 * np.sin(hours / 2), np.random.default_rng(0).normal(0, sigma, 900)
    found = night((T + 3600 * hours).round(), true + error)
    assert 0.1 < found.suggested_drift.per_hour < 0.3
    assert 0.4 < found.suggested_drift.at_most < 1
    assert np.abs(error).max() < found.suggested_noise_bound < 6 * sigma
    assert "drift=Drift(per_hour=" in str(found)
    assert "leave at_most out" not in " ".join(str(found).split())
    import_csv(
        drifting(drift=found.suggested_drift, noise_bound=found.suggested_noise_bound, threshold=-9), with_x(), time="t"
    )


def with_x():
    header, *rows = Path("t.csv").read_text().splitlines()
    Path("t.csv").write_text("\n".join([f"x,{header}", *(f"4,{row}" for row in rows)]))
    return "t.csv"


def test_a_log_needs_no_date_and_says_when_it_ends_on_the_move():
    found = night([f"{hour % 24}:00:00" for hour in range(20, 32)], np.arange(12) / 10)
    assert (found.hours, found.suggested_drift.per_hour) == pytest.approx((11, 0.2))
    assert "leave at_most out" in " ".join(str(found).split())


def test_a_log_that_cannot_show_drift_is_refused():
    with pytest.raises(InputError, match="as in time_format='seconds'"):
        night(range(9), np.ones(9))
    with pytest.raises(InputError, match="fewer than 5 different times"):
        night(range(4), np.ones(4), time_format="hours")
    with pytest.raises(InputError, match="If the clocks went back, give time_zone"):
        night([f"2025-10-26 {clock}" for clock in ("01:50", "02:20", "02:50", "02:20", "02:50", "03:20")], np.ones(6))
    Path("t.csv").write_text("t,x,y\n0,4,2\n1,5,2\n")
    with pytest.raises(InputError, match="row 3, column 'x': '5' is not the only setting"):
        estimate("t.csv", time="t", time_format="hours")


def test_the_command_passes_the_options_on():
    open_run("run.db", drifting()).close()
    Path("t.csv").write_text("d,t,x,y\n01/02/2025,9:00:00,4,9\nd,t,slit,y\n01/02/2025,9:00:00,4,2\n")
    flags = "--x 3 --y 4 --scan 2 --time d --time t --time-format day-first --time-zone -05:00"
    assert main(["import", "run.db", "t.csv", *flags.split()]) == 0
    with open_run("run.db") as run:
        assert [(r.y, r.time) for r in run.readings] == [(2, datetime(2025, 2, 1, 14, tzinfo=UTC).timestamp())]
