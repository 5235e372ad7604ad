"""What an analysis's `spec.py` declares. A spec imports nothing heavy, so that --help is quick."""

import dataclasses
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from boldscout.errors import Problem
from boldscout.workflows.flags.common import RunSettings

if TYPE_CHECKING:
    from boldscout.inputs.study import Task


@dataclass(frozen=True)
class Analysis:
    name: str  #: also that of its folder
    min_conditions: int  #: 0 for one that needs no events
    needs_time_series: bool = False
    needs_responsive_voxels: bool = False
    settings: type[RunSettings] = RunSettings  #: its fields are the flags that the analysis takes
    finds_networks: bool = False  #: which are then compared with published ones

    @property
    def workflow(self) -> ModuleType:
        """Has `init_group_wf`, and may have `init_participant_wf`."""
        return self._part("graph")

    @property
    def section(self) -> ModuleType:
        """Has `build` for the group's report, and may have `build_participant`."""
        return self._part("section")

    def own_settings(self, settings: RunSettings) -> RunSettings:
        """Only the flags that it declares, so that it cannot use one that is reported as idle."""
        names = (field.name for field in dataclasses.fields(self.settings))
        return self.settings(**{name: getattr(settings, name) for name in names})

    def check(self, task: "Task", settings: RunSettings) -> list[Problem]:
        """What its `checks.py`, if it has one, finds wrong before any image is opened."""
        if not (Path(__file__).parent / self.name / "checks.py").exists():
            return []
        return list(self._part("checks").check(task, self.own_settings(settings)))

    def _part(self, module: str) -> ModuleType:
        return import_module(f"{__package__}.{self.name}.{module}")
