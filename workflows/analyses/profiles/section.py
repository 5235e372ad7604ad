"""The report's section on the mixture of profiles."""

from pathlib import Path

from boldscout.inputs.study import Task
from boldscout.reports.blocks import Section
from boldscout.workflows.stages.evidence.section import evidence_section


def build(root: Path, task: Task) -> Section:
    introduction = (
        "Voxels are clustered by the pattern of their responses to the conditions, whatever its "
        "strength and wherever they lie. The number of clusters is set beforehand "
        "(--n-components), and a clustering always returns that many."
    )
    return evidence_section(root, task, "profiles", "Profile clusters", introduction)
