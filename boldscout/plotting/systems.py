"""Figures of functional systems."""

from matplotlib.figure import Figure

from boldscout.models.systems import UNITS, FunctionalSystems
from boldscout.plotting.profiles import plot_profiles


def plot_model(model: FunctionalSystems) -> Figure:
    unit = UNITS[model.response_]
    return plot_profiles(model.profiles_, model.conditions_, unit, model.profile_sd_)
