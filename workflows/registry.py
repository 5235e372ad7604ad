"""The analyses. Each has a module of its name here and in `reports/sections`."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Analysis:
    name: str
    min_conditions: int  #: 0 for one that needs no events
    needs_time_series: bool = False
    needs_responsive_voxels: bool = False

    @property
    def workflow(self) -> ModuleType:
        return import_module(f"boldscout.workflows.analyses.{self.name}.graph")


ANALYSES = {
    analysis.name: analysis
    for analysis in (
        Analysis("systems", min_conditions=2, needs_responsive_voxels=True),
        Analysis("profiles", min_conditions=2, needs_responsive_voxels=True),
        Analysis("ica", min_conditions=2, needs_responsive_voxels=True),
        Analysis("networks", min_conditions=0, needs_time_series=True),
        Analysis("sources", min_conditions=1, needs_time_series=True),
        Analysis("blobs", min_conditions=1),
    )
}
