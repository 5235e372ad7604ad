"""The report on networks."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from boldscout.derivatives.names import common_space, group_file, sidecar_of, subject_file
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import read_json, read_table
from boldscout.evaluation.networks import SEED_THRESHOLD, STABILITY_MARGIN
from boldscout.inputs.study import Participant, Task
from boldscout.plotting import networks as network_figures
from boldscout.reports.blocks import (
    Block,
    Card,
    Figure,
    Findings,
    Heading,
    LabelMap,
    Paragraph,
    Section,
    Table,
)
from boldscout.workflows.analyses.networks.outputs import MODEL, SEED_OVERLAP, STABILITY
from boldscout.workflows.stages.groups.section import with_group_tests
from boldscout.workflows.stages.label_maps import label_maps

#: Below this κ, the halves of a recording disagree more than they agree.
_UNSTABLE = 0.5
_MATCHING = {
    "joint": "One model gave the group's networks and each participant's own map of them. The "
    "group's map is each participant's prior, so a map departs from it only where the data "
    "insist, and agreement and stability are higher than separate fits would give.",
    "template": "Networks were fitted to each participant alone, then matched by their overlap.",
    "approximate": "The participants are not in a common space. Their networks were matched by "
    "overlaying the brains by centre and extent, which is rough: trust a match only where its "
    "agreement is high. There is no group map.",
    "none": "The participants share no voxels or vertices, so their networks are not matched. "
    "Each person's are numbered by size, and one index need not mean one network.",
}
_ABOUT_STABILITY = (
    "The two halves of the recordings were segmented separately. κ is the overlap of their paired "
    "networks: 1 if identical, 0 by chance."
)


def build(root: Path, task: Task) -> Section:
    summary_file = group_file(root, task.name, "desc-networks_summary.tsv")
    summary, curves = read_table(summary_file), read_table(group_file(root, task.name, STABILITY))
    blocks: list[Block] = []
    matching = read_json(sidecar_of(summary_file))["Matching"]
    if len(task.participants) > 1 or matching == "joint":
        blocks.append(Paragraph(_MATCHING[matching]))
    model = load(group_file(root, task.name, MODEL))
    blocks.append(_findings(root, task, "networks", model.participant_))
    blocks.append(_summary_table(summary))
    if curves["n_networks"].nunique() > 1:
        rule = (
            f" The largest number within {STABILITY_MARGIN} of the best was chosen. The maps for "
            "the other numbers are in the output folder; give one to --n-components to see it here."
        )
        figure = network_figures.stability_figure(curves, len(summary))
        blocks.append(Figure("stability", "How many networks", figure, _ABOUT_STABILITY + rule))
    blocks.append(_correlations(group_file(root, task.name, "desc-networks_relmat.tsv")))
    blocks += _parts(root, task, model.participant_)
    blocks += _seeds(root, task)
    sentences = list(_sentences(summary, curves, len(task.participants)))
    return with_group_tests(Section("Networks", blocks, sentences), root, task.name, "networks")


def build_participant(root: Path, participant: Participant) -> Section:
    curve = read_table(subject_file(root, participant, STABILITY))
    if len(curve) > 1:
        figure = network_figures.stability_figure(curve, None)
        block: Block = Figure("stability", "Stability", figure, _ABOUT_STABILITY)
    else:
        block = Table("Stability", curve.set_axis(["networks", "κ"], axis=1), _ABOUT_STABILITY)
    where = (
        "This is for the participant fitted alone. The maps are in the group report, where "
        "networks get the numbers that all share."
    )
    return Section("Networks", [block, Paragraph(where)])


def _sentences(summary: pd.DataFrame, curves: pd.DataFrame, n_people: int) -> Iterator[str]:
    stability = curves["stability"][curves["n_networks"] == len(summary)].mean()
    fewest, most = curves["n_networks"].min(), curves["n_networks"].max()
    how = f", chosen by stability between {fewest} and {most}" if fewest < most else ""
    whose = "Each participant's" if n_people > 1 else "The"
    yield f"{whose} voxels were segmented into {len(summary)} networks{how}."
    caution = ", which is low: do not rely on their borders" if stability < _UNSTABLE else ""
    yield f"The networks of the two halves of a recording agree with κ = {stability:.2f}{caution}."
    if summary["agreement"].notna().any():
        yield f"Participants agree with each other with κ = {summary['agreement'].mean():.2f}."


def _findings(root: Path, task: Task, desc: str, typical: str) -> Findings:
    person = next(one for one in task.participants if f"sub-{one.subject}" == typical)
    courses = read_table(subject_file(root, person, f"desc-{desc}_timeseries.tsv"))
    summary = read_table(group_file(root, task.name, f"desc-{desc}_summary.tsv"))
    cards = []
    for row in summary.to_dict("records"):
        facts = {"voxels": f"{row['n_voxels']:,.0f}", "coherence": f"{row['coherence']:.2f}"}
        if pd.notna(row["agreement"]):
            facts["agreement"] = f"{row['agreement']:.2f}"
        figure = network_figures.card_figure(courses[row["name"]].to_numpy(), row["index"], typical)
        cards.append(Card(row["index"], row["name"], facts, figure))
    how_to_read = (
        "Each card is a set of voxels that rise and fall together, with the start of its time "
        "course. A group map shows each voxel's most likely network."
    )
    return Findings(cards, _maps(root, task, desc), how_to_read, name=desc)


def _maps(root: Path, task: Task, desc: str) -> list[LabelMap]:
    maps = label_maps(root, task, f"desc-{desc}_dseg", common_space(task))
    return maps if len(task.participants) > 1 else maps[-1:]


def _summary_table(summary: pd.DataFrame) -> Table:
    table = summary.dropna(axis="columns", how="all").rename(columns={"n_voxels": "voxels"})
    table["voxels"] = table["voxels"].round().astype(int)
    how_to_read = "Coherence is the mean correlation of a voxel with its network's time course."
    if "agreement" in table:
        how_to_read += (
            " Agreement is the overlap of a participant's network with the majority of the "
            "others: 1 if identical, 0 by chance. All are means over participants."
        )
    return Table("The networks", table, how_to_read)


def _correlations(path: Path) -> Figure:
    figure = network_figures.correlation_figure(read_table(path).iloc[:, 2:].to_numpy())
    how_to_read = (
        "The correlation of each pair of time courses, averaged over participants. Values near 1 "
        "suggest one network split in two, or a signal that the whole brain shares."
    )
    return Figure("correlations", "How the networks relate", figure, how_to_read)


def _parts(root: Path, task: Task, typical: str) -> Iterator[Block]:
    if group_file(root, task.name, "desc-subnetworks_summary.tsv").exists():
        yield Heading("One network, subdivided")
        yield _findings(root, task, "subnetworks", typical)


def _seeds(root: Path, task: Task) -> Iterator[Block]:
    if (path := group_file(root, task.name, SEED_OVERLAP)).exists():
        titles = {"participant_id": "participant", "n_correlated": "voxels", "dice": "Dice"}
        table = read_table(path).astype({"network": "Int64"}).rename(columns=titles)
        how_to_read = (
            f"The voxels that correlate with each seed above {SEED_THRESHOLD}, and the network "
            "that overlaps them most. A Dice coefficient near 1 means that clustering found the "
            "seed's network without being given the seed."
        )
        yield Table("Against seed correlation", table, how_to_read)
