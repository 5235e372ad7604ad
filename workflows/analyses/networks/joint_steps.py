"""The group step that fits one model to everyone, or maps them onto a saved one."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from boldscout.derivatives.archive import write_scratch
from boldscout.derivatives.tables import write_table
from boldscout.errors import InputError, Problem
from boldscout.evaluation.group_networks import correspond
from boldscout.evaluation.joint_networks import (
    GroupSeries,
    joint_stability,
    record_geometry,
    recorded_geometry,
    subdivide_jointly,
)
from boldscout.geometry import Geometry
from boldscout.models.networks import GroupNetworks
from boldscout.workflows.analyses.networks import outputs
from boldscout.workflows.analyses.networks.outputs import NetworkFiles
from boldscout.workflows.analyses.networks.saved_group import REMEDY, load_group
from boldscout.workflows.engine.step_folder import record_decision, writes


@writes(fit_dir=".")
def fit_jointly(
    out: Path,
    *,
    files: Sequence[NetworkFiles],
    series: Sequence[Path],
    space: str,
    n_networks: int,
    saved: Path | None,
    subdivide_network: int | None,
    n_restarts: int,
    seed: int,
    n_jobs: int,
) -> None:
    """Write the group's model, and for each person what the participant level writes alone."""
    geometries = [Geometry.load(person.mask) for person in files]
    options = {"n_init": n_restarts, "random_state": seed, "n_jobs": n_jobs, "verbose": False}
    if saved:
        model = load_group(saved).set_params(**options)
        group = GroupSeries(series, geometries, _saved_voxels(saved, model, geometries, space))
    else:
        group = GroupSeries(series, geometries, _shared_voxels(geometries))
        model = GroupNetworks(n_networks).set_params(**options).fit(group)
        record_geometry(model, group.shared, space)
    model.save(out / outputs.JOINT_MODEL)
    record_decision(
        out,
        f"partition_of_{n_networks}_networks",
        "k-means" if model.resolution_ is None else "constant Potts model",
        resolution=model.resolution_,
        tempering=model.tempering_,
        departure_rate=model.departure_rate_,
        passes=model.n_iter_,
    )
    members = []
    stabilities = joint_stability(model, group, refit=saved is None)
    for subject, (person, stability) in enumerate(zip(files, stabilities, strict=True)):
        found = group.map_subject(model, subject)
        found.save(outputs.model_file(out, person.participant, n_networks))
        curve = pd.DataFrame({"n_networks": [n_networks], "stability": [stability]})
        write_table(outputs.stability_file(out, person.participant), curve, outputs.COLUMNS)
        members.append(found.labels_ + 1 == subdivide_network)
    if subdivide_network and subdivide_network <= n_networks:
        for person, parts in zip(files, subdivide_jointly(model, group, members), strict=True):
            path = outputs.parts_file(out, person.participant, n_networks)
            write_scratch(path, {subdivide_network - 1: parts})


def _shared_voxels(geometries: Sequence[Geometry]) -> Geometry:
    shared = correspond(geometries, aligned=True)
    if shared is None:
        cause = "the participants name one space, but share no voxels, vertices or parcels"
        remedy = "Resample them alike, or fit each alone with --network-method spherical"
        raise Problem("--analysis networks", cause, remedy).error()
    return shared.geometry


def _saved_voxels(
    path: Path, model: GroupNetworks, geometries: Sequence[Geometry], space: str
) -> Geometry:
    if model.space_ != space:
        cause = f"it is in {model.space_} space, and the study is in {space}"
        raise Problem(path, cause, f"Give data in that space, with --space {model.space_}").error()
    try:
        voxels = [recorded_geometry(model, geometry) for geometry in geometries]
    except InputError as error:
        raise Problem(path, str(error), REMEDY).error() from None
    return voxels[0]
