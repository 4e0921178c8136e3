"""Simulated rigs, to rehearse on before the real one."""

from deltasafe.simulation.curves import paper_problem
from deltasafe.simulation.rig import SimulatedRig

__all__ = ["SimulatedRig", "paper_problem"]
