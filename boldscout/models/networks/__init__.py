"""Networks: voxels clustered by their time courses."""

from boldscout.models.networks.group import GroupNetworks
from boldscout.models.networks.mixture import TimecourseMixture
from boldscout.models.networks.spectral import SpectralNetworks

__all__ = ["GroupNetworks", "SpectralNetworks", "TimecourseMixture"]
