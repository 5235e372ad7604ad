"""The report's section on tensorial ICA."""

from pathlib import Path

from boldscout.inputs.study import Task
from boldscout.reports.blocks import Section
from boldscout.workflows.stages.evidence.section import evidence_section


def build(root: Path, task: Task) -> Section:
    introduction = (
        "The effects are written as a sum of components, each with a profile, one map that all "
        "subjects share, and a strength in each subject. Components overlap, and a profile is a "
        "difference from the average voxel. The maps show the component that is highest."
    )
    return evidence_section(root, task, "ica", "Independent components", introduction)
