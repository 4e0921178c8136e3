"""Tune real hardware without ever trying an unsafe setting."""

import deltasafe.plot as plot
from deltasafe.core.errors import (
    AssumptionError,
    DeltaSafeError,
    DeltaSafeWarning,
    FinishedError,
    InputError,
    StorageError,
)
from deltasafe.core.history import Reading
from deltasafe.core.phases import Done, Expanding, ExpandingLeft, ExpandingRight, Maximizing, Merging
from deltasafe.search.arguments import Limit
from deltasafe.search.optimizer import SafeOptimizer
from deltasafe.search.restore import from_dict
from deltasafe.search.result import Result, TunerResult
from deltasafe.search.tuner import SafeTuner
from deltasafe.storage.run import Run, open_run
from deltasafe.strategies.paper import Paper
from deltasafe.tables.estimates import Estimate, estimate
from deltasafe.tables.noise import gaussian_noise_bound
from deltasafe.tables.readings import export_csv, import_csv

__version__ = "0.1.0"

__all__ = [
    "AssumptionError",
    "DeltaSafeError",
    "DeltaSafeWarning",
    "Done",
    "Estimate",
    "Expanding",
    "ExpandingLeft",
    "ExpandingRight",
    "FinishedError",
    "InputError",
    "Limit",
    "Maximizing",
    "Merging",
    "Paper",
    "Reading",
    "Result",
    "Run",
    "SafeOptimizer",
    "SafeTuner",
    "StorageError",
    "TunerResult",
    "estimate",
    "export_csv",
    "from_dict",
    "gaussian_noise_bound",
    "import_csv",
    "open_run",
    "plot",
]
