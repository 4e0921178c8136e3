"""One measurement that is imported twice is not two independent repeats."""

import pytest
from rigs import line

from deltasafe import Drift, Gaussian, Limit, import_csv

pytestmark = pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
TABLE = "x,power,efficiency,blank,T,when\n2,1.0,0.5,,2.03,2024-03-01 09:00\n"
UTC = {"y": "power", "time": "when", "time_zone": "UTC"}
SLIGHT = Drift(per_hour=0.01, at_most=0.05)


@pytest.mark.parametrize(
    ("first", "second", "drifts"),
    [
        ({"y": "power"}, {"y": "efficiency"}, {}),
        ({"y": "blank"}, {"y": "power"}, {}),
        ({"y": "power"}, UTC, {"objective": SLIGHT}),
        ({"y": "power"}, UTC, {"T": SLIGHT}),
        (UTC, UTC | {"time_zone": "+01:00"}, {"objective": SLIGHT, "T": SLIGHT}),
    ],
)
def test_a_row_imported_again_is_no_repeat(folder, first, second, drifts):
    (folder / "scan.csv").write_text(TABLE)
    heat = Limit(at_most=4, lipschitz=1, noise_bound=Gaussian(0.3), drift=drifts.get("T"))
    opt = line(heat, 2, budget=10, drift=drifts.get("objective"))
    import_csv(opt, "scan.csv", **first)
    before = opt.result().safe_intervals
    import_csv(opt, "scan.csv", **second)
    assert opt.result().safe_intervals == before != ((2, 2),)
    assert [reading.signals for reading in opt.readings if reading.signals] == [{"T": 2.03}]


def test_the_other_column_of_a_row_is_kept_and_equal_rows_of_one_table_are_repeats(folder):
    (folder / "scan.csv").write_text(TABLE + TABLE.splitlines()[1])
    opt = line(Limit(at_most=4, lipschitz=1, noise_bound=Gaussian(0.3)), 2)
    assert [import_csv(opt, "scan.csv", y=y) for y in ("power", "efficiency", "power")] == [2, 2, 0]
    assert [(r.y, r.signals) for r in opt.readings] == [(1, {"T": 2.03})] * 2 + [(0.5, {})] * 2
