"""The report's section on tensorial ICA."""

from pathlib import Path

from matplotlib.figure import Figure

from boldscout.inputs.study import Task
from boldscout.models.ica import TensorICA
from boldscout.reports.blocks import Section
from boldscout.reports.sections.evidence import evidence_section, plot_profiles


def build(root: Path, task: Task) -> Section:
    introduction = (
        "The effects are written as a sum of components, each with a profile, one map that all "
        "subjects share, and a strength in each subject. Components overlap, and a profile is a "
        "difference from the average voxel. The maps show the component that is highest."
    )
    return evidence_section(root, task, "ica", "Independent components", introduction)


def plot_model(model: TensorICA) -> Figure:
    conditions = getattr(model, "conditions_", None)
    return plot_profiles(model.profiles_, conditions, "relative response", noun="component")
