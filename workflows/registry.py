"""The analyses, in the order of the report. Each name is a folder in `analyses/`."""

from importlib import import_module

from boldscout.workflows.analyses.analysis import Analysis

_FOLDERS = (
    "systems",
    "profiles",
    "ica",
    "networks",
    "sources",
    "blobs",
)

ANALYSES: dict[str, Analysis] = {
    name: import_module(f"boldscout.workflows.analyses.{name}.spec").SPEC for name in _FOLDERS
}
