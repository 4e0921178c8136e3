import numpy as np

from deltasafe.core.log import Log, Rows


def test_two_extensions_of_one_sequence_do_not_see_each_other():
    log, rows = Log().extended([1, 2]), Rows(np.empty(0)).extended([1, 2])
    logs, arrays = [log.extended([last]) for last in (3, 4)], [rows.extended([last]) for last in (3, 4)]
    expected = [[1, 2], [1, 2, 3], [1, 2, 4]]
    assert [list(each) for each in (log, *logs)] == [each.array.tolist() for each in (rows, *arrays)] == expected
    assert (log[-1], log[1:], len(log)) == (2, (2,), 2)


def test_extending_in_a_line_copies_rarely():
    rows, copies = Rows(np.empty(0)), 0
    for value in range(1000):
        longer = rows.extended([value])
        rows, copies = longer, copies + (not np.shares_memory(rows.array, longer.array))
    assert copies <= 10
