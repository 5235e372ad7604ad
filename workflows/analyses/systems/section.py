"""The report's section on functional systems."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.derivatives.tables import read_json, read_table
from boldscout.inputs.study import Task
from boldscout.models.systems import UNITS
from boldscout.models.systems.structure import DISTINCT_SEPARATION
from boldscout.plotting.systems import convergence_figure, evidence_figure, hrf_figure, rows_figure
from boldscout.reports.blocks import Block, Figure, Heading, Paragraph, Section, Table
from boldscout.workflows.analyses.systems.methods import STRUCTURES
from boldscout.workflows.analyses.systems.outputs import systems_file
from boldscout.workflows.stages.evidence.section import evidence_section

_INTRODUCTION = (
    "A system is a set of voxels, anywhere in the brain, that respond alike across the conditions. "
    "Unless it is fixed, their number is learned from the data. Brains need not be aligned."
)


def build(root: Path, task: Task) -> Section:
    section = evidence_section(root, task, "systems", "Functional systems", _INTRODUCTION)
    about = read_json(systems_file(root, task.name, "model.json"))

    def table(name: str) -> Any:
        path = systems_file(root, task.name, f"{name}.tsv")
        return read_table(path) if path.exists() else None

    blocks, summary = [*section.blocks], [*section.summary]
    # Results of release 0.1 have no verdict on the structure.
    if about.get("Structure") and about["FittedToThisStudy"]:
        summary.append(STRUCTURES[about["Structure"]])
        blocks += _structure_blocks(about, table("axes"), table("number"), len(table("profiles")))
    if (stimuli := table("stimuli")) is not None:
        blocks += _stimulus_blocks(stimuli, table("profiles"), UNITS[about["Response"]])
    blocks += [Heading("The fit"), Paragraph(_response_model(about))]
    if (shapes := table("hrf")) is not None:
        blocks.append(_response_shapes(shapes))
    if about["FittedToThisStudy"]:
        blocks.append(_convergence(table("convergence"), table("restarts")))
        outcome = "converged" if about["Converged"] else "had not converged when it was stopped"
        status = f"The fit, with {about['Response']} responses, {outcome}."
    else:
        status = "They were fitted to another study, and these participants mapped onto them."
    return replace(section, blocks=blocks, summary=[*summary, status])


def _structure_blocks(
    about: dict[str, Any], axes: pd.DataFrame, number: pd.DataFrame, n_systems: int
) -> Iterator[Block]:
    yield Heading("The kind of structure")
    sentences = [STRUCTURES[about["Structure"]]]
    if about["Structure"] != "none":
        sentences.append(
            f"On the way from one system to another, the density of voxels dips by "
            f"{about['Separation']:.0%} on average. "
            f"Above {DISTINCT_SEPARATION:.0%} counts as distinct."
        )
    if about["Structure"] == "continuum":
        sentences.append(
            "Their number is the resolution that the data support, and no count of separate "
            "things. The axes below describe the same responses without borders."
        )
    if "none" in about["NoiseSources"]:
        sentences.append(
            "With one map of each condition, noise that is correlated across conditions alike in "
            "everyone cannot be told from signal, and is taken for it. Run-level maps would tell."
        )
    if about["SpatialPrior"]:
        sentences.append(
            "The other participants and neighbouring voxels inform each participant's map, so maps "
            "look more alike than their own data would make them. To turn that off, give "
            "--spatial-prior none."
        )
    yield Paragraph(" ".join(sentences))
    if len(axes):
        names = [f"axis {index}" for index in axes.iloc[:, 0]]
        yield Figure(
            "axes",
            "Reliable axes",
            rows_figure(axes.iloc[:, 3:].to_numpy(float), names, list(axes.columns[3:]), "weight"),
            "Each row is a contrast along which voxels differ. Each participant's map of it is a "
            "volume of desc-systemsAxes_statmap.",
        )
        yield Table(
            "Reliability of the axes",
            axes.iloc[:, :3].set_axis(["axis", "ends", "reliability"], axis=1).round(2),
            "The share of the variance along the axis that is not noise, in held-out data.",
        )
    yield Figure(
        "number",
        "The number of systems",
        evidence_figure(number["evidence"].to_numpy(), n_systems),
        "Higher is better, and the line marks the number fitted. Distinct systems give a sharp "
        "peak; a continuum gives a broad one, across which any number would serve.",
    )


def _response_model(about: dict[str, Any]) -> str:
    if about.get("Published"):
        return "The model is the paper's, as published: a condition switches a voxel on or off."
    meaning = {
        "binary": "a condition switches a voxel on or off",
        "graded": "a condition draws a response of any size and sign",
    }[about["Response"]]
    return f"The response model is {about['Response']}: {meaning}."


def _response_shapes(shapes: pd.DataFrame) -> Figure:
    times, curves = shapes["time"].to_numpy(), shapes.drop(columns="time").to_numpy()
    peaks = times[curves.argmax(axis=0)]
    span = (
        f"between {peaks.min():.1f} and {peaks.max():.1f}"
        if peaks.min() < peaks.max()
        else f"at {peaks[0]:.1f}"
    )
    return Figure(
        "hrf",
        "Haemodynamic responses (HRFs)",
        hrf_figure(times, curves),
        f"Each line is one participant's response to a brief event. Here it peaks {span} s. "
        "From 4 to 6 s is usual; a peak far from that suggests shifted onsets.",
    )


def _convergence(course: pd.DataFrame, restarts: pd.DataFrame) -> Figure:
    return Figure(
        "convergence",
        "Convergence",
        convergence_figure(course["free_energy"].to_numpy(), restarts["free_energy"].to_numpy()),
        "Free energy is in nats, and lower is better. Left: it should flatten out. Right: each dot "
        "is one start. Only the best few are refined, so the others stay higher; if the best "
        "stands far below the next, raise --n-restarts.",
    )


def _stimulus_blocks(stimuli: pd.DataFrame, profiles: pd.DataFrame, unit: str) -> Iterator[Block]:
    names = [f"{index} {name}" for index, name in profiles.iloc[:, :2].to_numpy()]
    values, clusters = profiles.iloc[:, 2:].to_numpy(float), stimuli["cluster"].to_numpy()
    figure = rows_figure(values, names, stimuli["name"].tolist(), unit, clusters)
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
