"""The report's section on functional systems."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from boldscout.derivatives.colors import color
from boldscout.derivatives.tables import read_json, read_table
from boldscout.inputs.study import Task
from boldscout.models.systems import UNITS
from boldscout.plotting.style import GREY, INK, name_ticks, new_figure
from boldscout.reports.blocks import Block, Figure, Heading, Paragraph, Section, Table
from boldscout.workflows.analyses.systems.outputs import systems_file
from boldscout.workflows.stages.evidence.section import evidence_section

_INTRODUCTION = (
    "A system is a set of voxels, anywhere in the brain, that respond alike across the conditions. "
    "Their number is learned from the data, and brains need not be aligned."
)


def build(root: Path, task: Task) -> Section:
    section = evidence_section(root, task, "systems", "Functional systems", _INTRODUCTION)
    about = read_json(systems_file(root, task.name, "model.json"))

    def table(name: str) -> Any:
        path = systems_file(root, task.name, f"{name}.tsv")
        return read_table(path) if path.exists() else None

    blocks = [*section.blocks]
    if (stimuli := table("stimuli")) is not None:
        blocks += _stimulus_blocks(stimuli, table("profiles"), UNITS[about["Response"]])
    blocks += [Heading("The fit"), Paragraph(_choice(about))]
    if (shapes := table("hrf")) is not None:
        blocks.append(_response_shapes(shapes))
    if about["FittedToThisStudy"]:
        blocks.append(_convergence(table("convergence"), table("restarts")))
        outcome = "converged" if about["Converged"] else "had not converged when it was stopped"
        status = f"The fit, with {about['Response']} responses, {outcome}."
    else:
        status = "They were fitted to another study, and these participants mapped onto them."
    return replace(section, blocks=blocks, summary=[*section.summary, status])


def _choice(about: dict[str, Any]) -> str:
    won, scores = about["Response"], about["HeldOutVarianceExplained"]
    meaning = {
        "binary": "a condition switches a voxel on or off",
        "graded": "a condition draws a response of any size and sign",
    }[won]
    if not scores:
        return f"The response model is {won}: {meaning}. It was not tested against the other."
    lost = "graded" if won == "binary" else "binary"
    return (
        f"The {won} response model won: {meaning}. It explained {scores[won]:.1%} of the variance "
        f"in held-out {about['HeldOut']}, against {scores[lost]:.1%} for the {lost} model, a lead "
        f"of {100 * (scores[won] - scores[lost]):.1f} points."
    )


def _response_shapes(shapes: pd.DataFrame) -> Figure:
    times, curves = shapes["time"].to_numpy(), shapes.drop(columns="time").to_numpy()
    peaks = times[curves.argmax(axis=0)]
    figure, axes = new_figure(6, 2.4)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.plot(times, curves / curves.max(axis=0), color=INK, alpha=max(0.15, len(peaks) ** -0.4))
    axes.set(xlabel="seconds after the onset", ylabel="response, peak = 1")
    span = (
        f"between {peaks.min():.1f} and {peaks.max():.1f}"
        if np.ptp(peaks)
        else f"at {peaks[0]:.1f}"
    )
    return Figure(
        "hrf",
        "Haemodynamic responses (HRFs)",
        figure,
        f"Each line is one participant's response to a brief event. Here it peaks {span} s. "
        "From 4 to 6 s is usual; a peak far from that suggests shifted onsets.",
    )


def _convergence(course: pd.DataFrame, restarts: pd.DataFrame) -> Figure:
    figure, (left, right) = new_figure(7, 2.4, 1, 2)
    final = course["free_energy"].iloc[-1]
    left.plot(course["step"], course["free_energy"] - final, ".-", color=INK, markersize=3)
    left.set(xlabel="update of the winning start", ylabel="free energy above the last")
    ends = restarts["free_energy"] - restarts["free_energy"].min()
    right.plot(restarts["n_systems"], ends, "o", color=color(1), alpha=0.5)
    right.set(xlabel="systems at the end of a start", ylabel="free energy above the best")
    right.set_xlim(restarts["n_systems"].min() - 1, restarts["n_systems"].max() + 1)
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return Figure(
        "convergence",
        "Convergence",
        figure,
        "Free energy is in nats, and lower is better. Left: it should flatten out. Right: each dot "
        "is one start. Only the best few are refined, so the others stay higher; if the best "
        "differ much in their number of systems, raise --n-restarts.",
    )


def _stimulus_blocks(stimuli: pd.DataFrame, profiles: pd.DataFrame, unit: str) -> Iterator[Block]:
    order = np.argsort(stimuli["cluster"].to_numpy(), kind="stable")
    values, clusters = profiles.iloc[:, 2:].to_numpy(float), stimuli["cluster"].to_numpy()[order]
    figure, axes = new_figure(8, min(7, 2 + 0.18 * len(values)))
    reach = np.abs(values).max()
    scale = {"cmap": "RdBu_r", "vmin": -reach} if values.min() < 0 else {"cmap": "Reds", "vmin": 0}
    image = axes.imshow(values[:, order], aspect="auto", interpolation="none", vmax=reach, **scale)
    for edge in np.flatnonzero(np.diff(clusters)):
        axes.axvline(edge + 0.5, color=INK, linewidth=1)
    name_ticks(axes, stimuli["name"].iloc[order].tolist(), most=48)
    name_ticks(axes, [f"{at} {name}" for at, name in profiles.iloc[:, :2].to_numpy()], axis="y")
    figure.colorbar(image, label=unit).ax.tick_params(labelsize=8)
    members = stimuli.groupby("cluster")["name"].agg(size="size", conditions=", ".join)
    yield Heading("Categories of conditions")
    yield Figure(
        "blocks",
        "Systems by learned categories",
        figure,
        "Rows are systems and columns are conditions. Lines divide the categories learned "
        "with the systems: within a block, a system responds to all conditions alike.",
    )
    yield Table("Learned categories", members.reset_index(), "In the order of the figure.")
