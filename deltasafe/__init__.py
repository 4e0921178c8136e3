"""Tune real hardware without ever trying an unsafe setting."""

import deltasafe.plot as plot
from deltasafe import _moved
from deltasafe.core.errors import (
    AssumptionError,
    DeltaSafeError,
    DeltaSafeWarning,
    FinishedError,
    InputError,
    StorageError,
    UnprovenError,
)
from deltasafe.core.machine.phases import Done, Expanding, ExpandingLeft, ExpandingRight, Maximizing, Merging, Surveying
from deltasafe.core.problem.assumptions import Drift
from deltasafe.core.problem.forms import Gaussian, Learn, Slopes
from deltasafe.core.problem.reading import Reading
from deltasafe.estimation.estimates import Estimate, estimate
from deltasafe.estimation.logs import DriftEstimate
from deltasafe.estimation.noise import gaussian_noise_bound
from deltasafe.search.optimizers import SafeOptimizer, SafeTuner, from_dict
from deltasafe.search.result import Result, TunerResult
from deltasafe.search.terms import Limit, Linear
from deltasafe.storage.run import Run, open_run
from deltasafe.strategies.paper import Paper
from deltasafe.tables.models import read_model
from deltasafe.tables.readings import export_csv, import_csv, import_frame

__version__ = "0.4.0"
_moved.install()

__all__ = [
    "AssumptionError",
    "DeltaSafeError",
    "DeltaSafeWarning",
    "Done",
    "Drift",
    "DriftEstimate",
    "Estimate",
    "Expanding",
    "ExpandingLeft",
    "ExpandingRight",
    "FinishedError",
    "Gaussian",
    "InputError",
    "Learn",
    "Limit",
    "Linear",
    "Maximizing",
    "Merging",
    "Paper",
    "Reading",
    "Result",
    "Run",
    "SafeOptimizer",
    "SafeTuner",
    "Slopes",
    "StorageError",
    "Surveying",
    "TunerResult",
    "UnprovenError",
    "estimate",
    "export_csv",
    "from_dict",
    "gaussian_noise_bound",
    "import_csv",
    "import_frame",
    "open_run",
    "plot",
    "read_model",
]
