"""A simulated experiment, and trials of what adaptive designs gain on it."""

from nextshot.algorithms.simulation.system import SimulatedSystem

__all__ = ["SimulatedSystem"]
