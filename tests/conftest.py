import gc
import importlib
import os
import sys
import types
from pathlib import Path

# Set before numpy loads: the tests run in parallel, and its threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of tests start the command, and compiling the package again for each would double their time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ["MPLBACKEND"] = "Agg"
# Importing ophyd starts an EPICS client if one is installed. Only adapters/epics/loopback.py may allow that.
os.environ["OPHYD_CONTROL_LAYER"] = "dummy"
os.environ["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]

import pytest
from hypothesis import HealthCheck, settings

# In CI, a framework that is missing fails its tests instead of skipping them.
if os.environ.get("DELTASAFE_NO_SKIPS"):
    pytest.importorskip = lambda name, **_: importlib.import_module(name)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=15, suppress_health_check=list(HealthCheck)
)
settings.register_profile("ci", settings.get_profile("seeded"), max_examples=40)
settings.register_profile("long", settings.get_profile("seeded"), derandomize=False, max_examples=1000)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector from going through everything that was imported, again and again."""
    gc.freeze()


@pytest.fixture(params=["guided", "paper"])
def strategy(request):
    return request.param


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def still_clock(monkeypatch):
    """The history keeps times, so two searches have equal histories only under one clock."""
    monkeypatch.setattr("deltasafe.search.base.clock", types.SimpleNamespace(time=lambda: 1.8e9))


@pytest.fixture
def unrounded(monkeypatch):
    """Asks keep every digit, and so lie on the very border of the certified set, where a rounding error would show."""
    monkeypatch.setattr("deltasafe.core.recommendation.rounded_ask", lambda view, strategy, point: point)
