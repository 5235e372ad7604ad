"""The group step of the networks analysis: choose a number, match people, write the results."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.arrays import Integers
from boldscout.derivatives.archive import read_archive
from boldscout.derivatives.images import write_map
from boldscout.derivatives.names import group_file, subject_file
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import read_table, write_table
from boldscout.errors import Problem, warn
from boldscout.evaluation.group_networks import (
    Consensus,
    Correspondence,
    NetworkSummary,
    consensus_as_numbered,
    correspond,
    find_consensus,
)
from boldscout.evaluation.joint_networks import recorded_geometry
from boldscout.evaluation.networks import (
    SEED_THRESHOLD,
    STABILITY_MARGIN,
    Segmentation,
    choose_number,
    mean_stability,
    seed_overlap,
)
from boldscout.evaluation.subject_values import network_values
from boldscout.geometry import Geometry
from boldscout.models.networks import GroupNetworks
from boldscout.workflows.analyses.networks import outputs
from boldscout.workflows.analyses.networks.outputs import COLUMNS, NetworkFiles
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision, writes
from boldscout.workflows.stages.groups.steps import VALUES, write_values

_HUNGARIAN = "with the Hungarian algorithm, in place of the paper's greedy matching"
#: Reads the segmentation of the person at a position, so that only one is in memory at a time.
Reader = Callable[[int], Segmentation]


@writes(values=VALUES)
def write_results(
    out: Path,
    *,
    files: Sequence[NetworkFiles],
    space: str | None,
    subdivide_network: int | None,
    seeds: Sequence[Sequence[float]],
    greedy: bool,
    joint_fits: Sequence[Path],
    numbers: Sequence[int],
) -> None:
    """`joint_fits` has a folder for each of the `numbers`, unless people were fitted alone."""
    folders = dict(zip(numbers, joint_fits, strict=True)) if joint_fits else {}
    files = [person.with_fits(folders) if folders else person for person in files]
    group = _Group(out, files, space, folders, greedy)
    chosen = group.write_stability()
    if subdivide_network and subdivide_network > chosen:
        cause = f"there is no network {subdivide_network}: the stability curve chose {chosen}"
        remedy = "Give an index from the report, or fix the number with --n-components"
        raise Problem("--subdivide-network", cause, remedy).error()
    if len(numbers) > 1:
        for number in numbers:
            group.write_networks(f"networks{number}", number)
    orders, typical = group.write_networks("networks", chosen)
    group.write_models(orders, typical)
    group.write_values(orders)
    if subdivide_network:
        group.write_parts(orders, subdivide_network)
    if seeds:
        group.write_seeds(orders, seeds)
    if text := _outcome(group, chosen):
        describe_outcome(out, text)


def _outcome(group: "_Group", chosen: int) -> str:
    sentences = []
    if len(group.files[0].models) > 1:
        sentences.append(
            f"Results are for {chosen} networks, the largest number whose mean stability was "
            f"within {STABILITY_MARGIN} of the best."
        )
    if group.matching in ("template", "approximate"):
        how = "greedily, each to the first" if group.greedy else _HUNGARIAN
        overlaid = "after the brains were overlaid by centre and extent"
        sentences.append(
            f"Networks were matched across participants {how}, by their "
            f"overlap {f'in {group.space} space' if group.space else overlaid}."
        )
    return " ".join(sentences)


def _names(n_networks: int) -> list[str]:
    return [f"network {index}" for index in range(1, n_networks + 1)]


class _Group:
    def __init__(
        self,
        out: Path,
        files: Sequence[NetworkFiles],
        space: str | None,
        joint_fits: Mapping[int, Path],
        greedy: bool,
    ) -> None:
        self.out, self.files, self.space = out, files, space
        self.joint_fits, self.greedy = joint_fits, greedy
        self.task = files[0].participant.task
        self.geometries = [Geometry.load(person.mask) for person in files]
        self.shared = correspond(self.geometries, aligned=space is not None)
        self.matching = "template" if space else "approximate"
        if len(files) == 1 or self.shared is None:
            self.matching = "none"
        if model := self._joint_model(next(iter(files[0].models))):
            voxels = recorded_geometry(model, self.geometries[0])
            self.shared, self.matching = Correspondence.onto(voxels, self.geometries), "joint"
        if len(files) > 1 and self.shared is None:
            warn(
                "The participants share no voxels or vertices, so their networks are not matched: "
                "each person's are numbered by size. Use data in a common space to match them."
            )

    def write_stability(self) -> int:
        """Gather everyone's curve, and return the number of networks that it points to."""
        curves = {
            f"sub-{person.participant.subject}": pd.concat(map(read_table, person.stability))
            for person in self.files
        }
        table = pd.concat(curves, names=["participant_id"]).reset_index(level=0)
        mean = mean_stability([dict(curve.itertuples(index=False)) for curve in curves.values()])
        chosen = choose_number(mean)
        record_decision(self.out, "n_networks", chosen, stability=mean, margin=STABILITY_MARGIN)
        path = group_file(self.out, self.task, outputs.STABILITY)
        write_table(path, table, COLUMNS, {"ChosenNumber": chosen})
        return chosen

    def write_networks(self, desc: str, number: int) -> tuple[Integers, int]:
        def read(subject: int) -> Segmentation:
            return Segmentation.of(load(self.files[subject].models[number]))

        return self._write(desc, read, _names(number), self._joint_model(number))

    def write_parts(self, orders: Integers, index: int) -> None:
        number = orders.shape[1]

        def read(subject: int) -> Segmentation:
            person, network = self.files[subject], orders[subject, index - 1]
            within = Geometry(load(person.models[number]).labels_ == network)
            parts = read_archive(person.parts[number])[network]
            labels, probabilities = (
                within.unmask(parts.labels, -1),
                within.unmask(parts.probabilities),
            )
            return Segmentation(labels, probabilities, parts.courses)

        self._write("subnetworks", read, [f"network {index}{part}" for part in "ab"], None)

    def write_models(self, orders: Integers, typical: int) -> None:
        """Without a joint model, the group's is its most typical member's."""
        for subject, (person, order) in enumerate(zip(self.files, orders, strict=True)):
            model = load(person.models[len(order)]).renumber(order)
            model.participant_ = f"sub-{person.participant.subject}"
            model.save(subject_file(self.out, person.participant, outputs.MODEL))
            if subject == typical:
                of_group = self._joint_model(len(order)) or model
                of_group.participant_ = model.participant_
                of_group.save(group_file(self.out, self.task, outputs.MODEL))

    def write_values(self, orders: Integers) -> None:
        values = {}
        for person, order in zip(self.files, orders, strict=True):
            found = Segmentation.of(load(person.models[len(order)])).renumbered(order)
            values[f"sub-{person.participant.subject}"] = network_values(found, _names(len(order)))
        write_values(self.out, self.task, "networks", values, comparable=self.shared is not None)

    def write_seeds(self, orders: Integers, seeds: Sequence[Sequence[float]]) -> None:
        if len(self.files) > 1 and not self.space:
            warn("Without a common space, a seed's coordinate is a different place in each brain.")
        rows, regions = [], []
        for person, geometry, order in zip(self.files, self.geometries, orders, strict=True):
            labels = load(person.models[len(order)]).renumber(order).labels_
            regions.append([geometry.read(path) > SEED_THRESHOLD for path in person.seeds])
            for seed, region in enumerate(regions[-1]):
                network, dice = seed_overlap(region, labels, len(order))
                best = np.nan if network is None else network + 1
                who = f"sub-{person.participant.subject}"
                rows.append((who, seed + 1, *seeds[seed], region.sum(), best, dice))
        header = ["participant_id", "seed", "x", "y", "z", "n_correlated", "network", "dice"]
        path = group_file(self.out, self.task, outputs.SEED_OVERLAP)
        write_table(
            path, pd.DataFrame(rows, columns=header), COLUMNS, {"Threshold": SEED_THRESHOLD}
        )
        if self.space and self.shared:
            about = {"Description": f"The share of participants with r above {SEED_THRESHOLD}."}
            for seed, everyone in enumerate(zip(*regions, strict=True)):
                stem = group_file(self.out, self.task, f"desc-seed{seed + 1}_probseg", self.space)
                write_map(stem, self.shared.geometry, self.shared.share(everyone), about)

    def _match(self, read: Reader, number: int) -> Consensus | None:
        if self.shared is None:
            return None
        labels = [read(subject).labels.astype(np.int16) for subject in range(len(self.files))]
        gathered = self.shared.gather(labels, -1)
        if self.joint_fits:
            return consensus_as_numbered(gathered, number)
        return find_consensus(gathered, number, greedy=self.greedy)

    def _joint_model(self, number: int) -> GroupNetworks | None:
        return load(self.joint_fits[number] / outputs.JOINT_MODEL) if self.joint_fits else None

    def _write(
        self, desc: str, read: Reader, names: Sequence[str], model: GroupNetworks | None
    ) -> tuple[Integers, int]:
        """Match and write one segmentation. Return the orders, and the most typical person."""
        consensus = self._match(read, len(names))
        shape = (len(self.files), len(names))
        orders = consensus.orders if consensus else np.broadcast_to(np.arange(len(names)), shape)
        if consensus and self.shared and self.space:
            geometry = self.shared.geometry
            outputs.write_group_maps(
                self.out, self.task, self.space, desc, geometry, consensus, names, model
            )
        summary = NetworkSummary()
        for subject, (person, geometry) in enumerate(zip(self.files, self.geometries, strict=True)):
            found = read(subject).renumbered(orders[subject])
            summary.add(found)
            outputs.write_segmentation(self.out, person.participant, desc, geometry, found, names)
        columns = summary.columns(consensus)
        outputs.write_group_tables(
            self.out, self.task, desc, names, columns, summary.correlations, self.matching
        )
        return orders, consensus.most_typical if consensus else 0
