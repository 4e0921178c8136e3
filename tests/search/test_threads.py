import contextlib
import copy
import os
import pickle
import sys
import threading

import pytest
from rigs import drive, hill, optimizer

from deltasafe import DeltaSafeWarning, SafeOptimizer, open_run
from deltasafe.search.base import atomically


@pytest.mark.parametrize("stored", [False, True])
def test_every_call_that_returned_has_left_its_reading(folder, stored):
    interval = sys.getswitchinterval()
    with contextlib.ExitStack() as stack:
        stack.callback(sys.setswitchinterval, interval)
        sys.setswitchinterval(1e-5)
        opt = stack.enter_context(open_run("run.db", optimizer(budget=15))) if stored else optimizer(budget=15)
        threads = [threading.Thread(target=lambda: [opt.add_reading(4, hill(4)) for _ in range(25)]) for _ in "ab"]
        for thread in threads:
            thread.start()
        asks = drive(opt, hill)
        for thread in threads:
            thread.join()
        assert sorted(reading.source for reading in opt.readings) == ["added"] * 50 + ["told"] * len(asks)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_child_forked_during_another_threads_call_can_use_the_search():
    opt, inside, go_on = optimizer(), threading.Event(), threading.Event()
    thread = threading.Thread(target=atomically, args=(opt, lambda _: (inside.set(), go_on.wait(60))))
    thread.start()
    inside.wait(60)
    if not (child := os.fork()):
        threading.Timer(20, os._exit, [1]).start()
        os._exit(int(opt.ask()))
    go_on.set()
    thread.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_pickled_run_is_a_copy_in_memory_and_says_so(folder, clone):
    with open_run("run.db", optimizer()) as run:
        with pytest.warns(DeltaSafeWarning, match=r"do not reach run\.db"):
            twin = clone(run)
        twin.tell(twin.ask(), 3)
        assert (type(twin), run.readings) == (SafeOptimizer, ())
        assert pickle.loads(pickle.dumps(run.result())) == run.result()
