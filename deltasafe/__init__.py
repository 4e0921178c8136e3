"""Tune real hardware without ever trying an unsafe setting."""

from deltasafe.arguments import Limit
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
from deltasafe.noise import gaussian_noise_bound
from deltasafe.optimizer import SafeOptimizer
from deltasafe.restore import from_dict
from deltasafe.result import Result, TunerResult
from deltasafe.strategies.paper import Paper
from deltasafe.tuner import SafeTuner

__version__ = "0.1.0"

__all__ = [
    "AssumptionError",
    "DeltaSafeError",
    "DeltaSafeWarning",
    "Done",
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
    "SafeOptimizer",
    "SafeTuner",
    "StorageError",
    "TunerResult",
    "from_dict",
    "gaussian_noise_bound",
]
