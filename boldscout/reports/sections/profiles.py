"""The report's section on the mixture of profiles."""

from pathlib import Path

from matplotlib.figure import Figure

from boldscout.inputs.study import Task
from boldscout.models.profiles import ProfileMixture
from boldscout.reports.blocks import Section
from boldscout.reports.sections.evidence import evidence_section, plot_profiles


def build(root: Path, task: Task) -> Section:
    introduction = (
        "Voxels are clustered by the pattern of their responses to the conditions, whatever its "
        "strength and wherever they lie. The number of clusters is set beforehand "
        "(--n-components), and a clustering always returns that many."
    )
    return evidence_section(root, task, "profiles", "Profile clusters", introduction)


def plot_model(model: ProfileMixture) -> Figure:
    conditions = getattr(model, "conditions_", None)
    return plot_profiles(model.profiles_, conditions, "relative response", noun="cluster")
