"""Functional systems: groups of voxels that share a response profile, across unaligned brains."""

from boldscout.models.systems.estimator import FunctionalSystems
from boldscout.models.systems.restarts import Restart

__all__ = ["FunctionalSystems", "Restart"]
