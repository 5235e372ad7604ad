"""The files of the networks analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.images import write_labels, write_map
from boldscout.derivatives.names import find_image, group_file, subject_file
from boldscout.derivatives.tables import write_lookup, write_table
from boldscout.evaluation.group_networks import Consensus
from boldscout.evaluation.networks import Segmentation
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant
from boldscout.models.networks import GroupNetworks

MASK = "desc-networks_mask"
STABILITY = "desc-networks_stability.tsv"
MODEL = "desc-networks_model.npz"
SERIES = "desc-cleaned_timeseries.npy"
#: In the folder of a joint fit.
JOINT_MODEL = "group_model.npz"
SEED_OVERLAP = "desc-networks_seeds.tsv"
COLUMNS = {
    "n_networks": "The number of networks that was fitted.",
    "stability": "Cohen's kappa between the networks of the two halves of a recording, fitted "
    "separately and paired; the mean over networks. 1 is identical and 0 is chance.",
    "n_voxels": "Voxels in the network; the mean over participants.",
    "coherence": "The mean correlation of a voxel with its network's time course, over "
    "participants.",
    "agreement": "Cohen's kappa of a participant's network with the majority of the other "
    "participants; the mean over participants. n/a where there is nobody to compare with.",
    "seed": "The number of the seed, in the order given.",
    **{axis: f"The seed's {axis} coordinate in mm." for axis in "xyz"},
    "n_correlated": "Voxels whose correlation with the seed is above the threshold.",
    "network": "The index of the network that overlaps those voxels most; n/a if there are none.",
    "dice": "The Dice coefficient of those voxels with that network.",
}


@dataclass(frozen=True)
class NetworkFiles:
    """What the participant level published for one person."""

    participant: Participant
    mask: Path
    stability: tuple[Path, ...]  #: tables that together hold the stability curve
    models: dict[int, Path]  #: for each number of networks
    parts: dict[int, Path]  #: likewise; empty unless a network is to be subdivided
    seeds: tuple[Path, ...]

    def without_fits(self) -> "NetworkFiles":
        return replace(self, stability=(), models={}, parts={})

    def with_fits(self, folders: Mapping[int, Path]) -> "NetworkFiles":
        """With the person's files in the folder of the joint fit of each number of networks."""
        who = self.participant
        return replace(
            self,
            stability=tuple(stability_file(folder, who) for folder in folders.values()),
            models={count: model_file(folder, who, count) for count, folder in folders.items()},
            parts={count: parts_file(folder, who, count) for count, folder in folders.items()},
        )


def model_file(root: Path, participant: Participant, n_networks: int) -> Path:
    return subject_file(root, participant, f"desc-networks{n_networks}unmatched_model.npz")


def parts_file(root: Path, participant: Participant, n_networks: int) -> Path:
    return subject_file(root, participant, f"desc-networks{n_networks}parts_model.npz")


def stability_file(root: Path, participant: Participant) -> Path:
    return subject_file(root, participant, STABILITY)


def seed_stem(root: Path, participant: Participant, seed: int) -> Path:
    return subject_file(root, participant, f"desc-seed{seed}_stat-r_statmap")


def network_files(
    root: Path, participant: Participant, numbers: Sequence[int], n_seeds: int, subdivided: bool
) -> NetworkFiles:
    def image(stem: Path) -> Path:
        return find_image(stem) or stem

    return NetworkFiles(
        Participant(participant.subject, participant.task, space=participant.space),
        image(subject_file(root, participant, MASK)),
        (stability_file(root, participant),),
        {number: model_file(root, participant, number) for number in numbers},
        {number: parts_file(root, participant, number) for number in numbers if subdivided},
        tuple(image(seed_stem(root, participant, at + 1)) for at in range(n_seeds)),
    )


def write_segmentation(
    root: Path,
    participant: Participant,
    desc: str,
    geometry: Geometry,
    found: Segmentation,
    names: Sequence[str],
) -> None:
    """Write one person's maps, their time courses and the correlations among those."""

    def path(suffix: str) -> Path:
        return subject_file(root, participant, f"desc-{desc}_{suffix}")

    about = {"Description": "The most probable network of each voxel."}
    write_labels(path("dseg"), geometry, found.labels, names, about)
    about = {"Description": "Each network's probability, in the order of their indices."}
    write_map(path("probseg"), geometry, found.probabilities, about, names)
    write_table(
        path("timeseries.tsv"),
        pd.DataFrame(found.courses.T, columns=list(names)),
        dict.fromkeys(names, "The mean of this network's cleaned, standardised time courses."),
        {"Description": "A row for each volume, with the runs in order and without dummy scans."},
    )
    _write_correlations(path("relmat.tsv"), found.correlations, names, "Pearson's r")


def _write_correlations(path: Path, values: Floats, names: Sequence[str], measure: str) -> None:
    table = pd.DataFrame(values, columns=list(names))
    columns = dict.fromkeys(names, f"{measure} of the time course of this network and the row's.")
    write_table(path, _named(table, names), columns)


def _named(table: pd.DataFrame | Mapping[str, Floats], names: Sequence[str]) -> pd.DataFrame:
    first = pd.DataFrame({"index": range(1, len(names) + 1), "name": names})
    return pd.concat([first, pd.DataFrame(table)], axis="columns")


def write_group_maps(
    root: Path,
    task: str,
    space: str,
    desc: str,
    geometry: Geometry,
    consensus: Consensus,
    names: Sequence[str],
    model: GroupNetworks | None,
) -> None:
    """The maps of the group's `model`, or without one, of the participants' votes."""

    def stem(suffix: str) -> Path:
        return group_file(root, task, f"desc-{desc}_{suffix}", space)

    if model is None:
        labels, probabilities = consensus.labels, consensus.shares
        label = "The network that most participants give each voxel to."
        probability = "For each network, the share of participants who give it the voxel."
    else:
        labels, probabilities = model.group_labels_, model.group_probabilities_
        label = "The most probable network of each voxel in the group."
        probability = "For each network, its probability at the voxel in a member of the group."
    write_labels(stem("dseg"), geometry, labels, names, {"Description": label})
    write_map(stem("probseg"), geometry, probabilities, {"Description": probability}, names)
    about = {"Description": "The share of participants who agree with the group's label."}
    agreement = consensus.share_giving(labels)
    write_map(stem("stat-agreement_statmap"), geometry, agreement, about, ["agreement"])


def write_group_tables(
    root: Path,
    task: str,
    desc: str,
    names: Sequence[str],
    summary: Mapping[str, Floats],
    correlations: Floats,
    matching: str,
) -> None:
    """`matching` is how networks were paired: "joint", "template", "approximate" or "none"."""
    write_lookup(root, task, desc, names)
    path = group_file(root, task, f"desc-{desc}_summary.tsv")
    write_table(path, _named(summary, names), COLUMNS, {"Matching": matching})
    path = group_file(root, task, f"desc-{desc}_relmat.tsv")
    _write_correlations(
        path, correlations, names, "Pearson's r, averaged over people as Fisher's z,"
    )
