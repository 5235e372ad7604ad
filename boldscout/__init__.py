"""Exploratory Bayesian fMRI analysis: systems, networks, sources and blobs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from boldscout._moved import keep_old_imports_working

if TYPE_CHECKING:
    from boldscout.derivatives.saved_models import load
    from boldscout.errors import InputError, StudyWarning
    from boldscout.glm.run import Run
    from boldscout.imaging.fitting import fit_images
    from boldscout.imaging.results import open_results
    from boldscout.models.blobs import ActivationBlobs
    from boldscout.models.ica import TensorICA
    from boldscout.models.networks import GroupNetworks, SpectralNetworks, TimecourseMixture
    from boldscout.models.profiles import ProfileMixture
    from boldscout.models.sources import TopographicSources
    from boldscout.models.systems import FunctionalSystems

__version__ = "0.2.0"

keep_old_imports_working()

__all__ = [
    "ActivationBlobs",
    "FunctionalSystems",
    "GroupNetworks",
    "InputError",
    "ProfileMixture",
    "Run",
    "SpectralNetworks",
    "StudyWarning",
    "TensorICA",
    "TimecourseMixture",
    "TopographicSources",
    "fit_images",
    "load",
    "open_results",
]

# Imported on first use, so that `boldscout --help` does not wait for NumPy.
_HOMES = {
    "ActivationBlobs": "models.blobs",
    "FunctionalSystems": "models.systems",
    "GroupNetworks": "models.networks",
    "InputError": "errors",
    "ProfileMixture": "models.profiles",
    "Run": "glm.run",
    "SpectralNetworks": "models.networks",
    "StudyWarning": "errors",
    "TensorICA": "models.ica",
    "TimecourseMixture": "models.networks",
    "TopographicSources": "models.sources",
    "fit_images": "imaging.fitting",
    "load": "derivatives.saved_models",
    "open_results": "imaging.results",
}


def __getattr__(name: str) -> Any:
    if name in ("evaluation", "interfaces", "preprocess", "workflows"):
        return import_module(f"boldscout.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'boldscout' has no attribute {name!r}")
    return getattr(import_module(f"boldscout.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
