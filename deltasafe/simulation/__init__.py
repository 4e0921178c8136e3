"""What a model of the rig is good for: rehearsing on it, and finding its slopes."""

from deltasafe.simulation.curves import paper_problem
from deltasafe.simulation.rig import SimulatedRig
from deltasafe.simulation.slopes import slopes_from_model

__all__ = ["SimulatedRig", "paper_problem", "slopes_from_model"]
