"""Nipype interfaces: `Preprocess`, `FitGLM`, `Report`, and one for each analysis, as `Systems`."""

from boldscout.workflows.interfaces import *  # noqa: F403
from boldscout.workflows.interfaces import __all__ as __all__
