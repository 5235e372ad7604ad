"""Functional systems: groups of voxels that share a response profile, across unaligned brains."""

from boldscout.models.systems.estimator import FunctionalSystems
from boldscout.models.systems.restarts import Restart

#: Of `profiles_`, for each response model.
UNITS = {"binary": "activation probability", "graded": "response (noise SD)"}

__all__ = ["UNITS", "FunctionalSystems", "Restart"]
