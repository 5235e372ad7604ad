"""Figures of independent components."""

from matplotlib.figure import Figure

from boldscout.models.ica import TensorICA
from boldscout.plotting.profiles import plot_profiles


def plot_model(model: TensorICA) -> Figure:
    conditions = getattr(model, "conditions_", None)
    return plot_profiles(model.profiles_, conditions, "relative response", noun="component")
