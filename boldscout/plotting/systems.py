"""Figures of functional systems."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from boldscout.arrays import Floats, Integers
from boldscout.derivatives.colors import color
from boldscout.models.systems import UNITS, FunctionalSystems
from boldscout.plotting.profiles import plot_profiles
from boldscout.plotting.style import GREY, INK, name_ticks, new_figure


def plot_model(model: FunctionalSystems) -> Figure:
    unit = UNITS[model.response_]
    return plot_profiles(model.profiles_, model.conditions_, unit, model.profile_sd_)


def rows_figure(
    values: Floats,
    names: Sequence[str],
    conditions: Sequence[str],
    unit: str,
    clusters: Integers | None = None,
) -> Figure:
    """Profiles or axes as the rows of an image. With `clusters`, the columns are grouped."""
    clusters = np.zeros(len(conditions), dtype=int) if clusters is None else clusters
    order = np.argsort(clusters, kind="stable")
    figure, axes = new_figure(8, min(7, 2 + 0.18 * len(values)))
    reach = np.abs(values).max()
    scale = {"cmap": "RdBu_r", "vmin": -reach} if values.min() < 0 else {"cmap": "Reds", "vmin": 0}
    image = axes.imshow(values[:, order], aspect="auto", interpolation="none", vmax=reach, **scale)
    for edge in np.flatnonzero(np.diff(clusters[order])):
        axes.axvline(edge + 0.5, color=INK, linewidth=1)
    name_ticks(axes, [conditions[column] for column in order], most=48)
    name_ticks(axes, names, axis="y")
    figure.colorbar(image, label=unit).ax.tick_params(labelsize=8)
    return figure


def hrf_figure(times: Floats, curves: Floats) -> Figure:
    """A line for each column of (lags, subjects)."""
    figure, axes = new_figure(6, 2.4)
    axes.axhline(0, color=GREY, linewidth=0.5)
    opacity = max(0.15, curves.shape[1] ** -0.4)
    axes.plot(times, curves / curves.max(axis=0), color=INK, alpha=opacity)
    axes.set(xlabel="seconds after the onset", ylabel="response, peak = 1")
    return figure


def convergence_figure(history: Floats, ends: Floats) -> Figure:
    """The winner's free energy at each step, and that at which each start ended."""
    figure, (left, right) = new_figure(7, 2.4, 1, 2)
    left.plot(np.arange(len(history)) + 1, history - history[-1], ".-", color=INK, markersize=3)
    left.set(xlabel="update of the winning start", ylabel="free energy above the last")
    right.plot(np.arange(len(ends)) + 1, np.sort(ends) - ends.min(), "o", color=color(1), alpha=0.5)
    right.set(xlabel="starts, from the best", ylabel="free energy above the best")
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def evidence_figure(evidence: Floats, n_systems: int) -> Figure:
    """The log Bayes factors of 1, 2, ... systems against one, with the number that was fitted."""
    figure, axes = new_figure(5, 2.4)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.plot(np.arange(len(evidence)) + 1, evidence, ".-", color=INK, markersize=3)
    axes.axvline(n_systems, color=color(1))
    axes.set(xlabel="systems", ylabel="log Bayes factor against one")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return figure
