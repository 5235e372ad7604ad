"""The steps of the networks analysis that read a participant's time series."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.archive import read_archive, write_archive, write_scratch
from boldscout.derivatives.images import write_map
from boldscout.derivatives.names import find_image, sidecar_of, subject_file
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import write_json, write_table
from boldscout.errors import Problem, warn
from boldscout.evaluation.networks import (
    SEED_RADIUS_MM,
    NetworkModel,
    join_varying,
    seed_correlation,
    seed_voxels,
    split_half_stability,
    subdivide,
)
from boldscout.geometry import Geometry
from boldscout.glm.cleaning import clean_run
from boldscout.inputs.study import Participant
from boldscout.models.networks import SpectralNetworks, TimecourseMixture
from boldscout.workflows.analyses.networks import outputs
from boldscout.workflows.engine.step_folder import writes
from boldscout.workflows.stages.participant_runs import RunLoading, load_runs, name_of

_SERIES = "_series.npy"
_SCORE = "_stability.npz"
#: Real series converge far more slowly than the estimator's default of 100 allows for.
_MAX_ITER = 500


@writes(series=_SERIES, mask_dir=".")
def clean(
    out: Path,
    *,
    participant: Participant,
    loading: RunLoading,
    low_pass: float | None,
    keep_series: bool,
) -> None:
    who = name_of(participant)
    analysed, loaded = load_runs(participant, loading)
    runs = [
        clean_run(run, loading.high_pass, low_pass, str(source.images[0]))
        for source, run in zip(participant.runs, loaded, strict=True)
    ]
    series, varies = join_varying(runs)
    if n_constant := analysed.n_voxels - len(series):
        warn(f"{who}: {n_constant} voxels are constant in a run, and are left out.")
    np.save(out / _SERIES, series)
    if keep_series:
        _publish_series(out, participant)
    about = {"Description": "The voxels that were segmented into networks.", "Type": "ROI"}
    write_map(subject_file(out, participant, outputs.MASK), analysed, varies, about)


@writes(model_dir=".", stability=_SCORE)
def segment(
    out: Path,
    *,
    series: Path,
    who: Participant,
    n_networks: int,
    method: str,
    published: bool,
    n_restarts: int,
    seed: int,
    n_jobs: int,
) -> None:
    cleaned = _read_series(series)
    if n_networks > len(cleaned):
        cause = f"{name_of(who)} has {len(cleaned)} voxels, too few for {n_networks} networks"
        raise Problem("--n-components", cause, "Ask for fewer, or widen the mask").error()
    model: NetworkModel = (
        SpectralNetworks(n_networks)
        if method == "spectral"
        else TimecourseMixture(n_networks, method, max_iter=_MAX_ITER)
    )
    model.set_params(n_init=n_restarts, random_state=seed, n_jobs=n_jobs, verbose=False)
    model.set_params(published=published).fit(cleaned).save(
        outputs.model_file(out, who, n_networks)
    )
    stability = split_half_stability(model, cleaned)
    write_scratch(out / _SCORE, {"n_networks": n_networks, "stability": stability})


def collect_stability(out: Path, *, scores: Sequence[Path], who: Participant) -> None:
    table = pd.DataFrame([read_archive(score) for score in scores])
    write_table(outputs.stability_file(out, who), table, outputs.COLUMNS)


def split_each(
    out: Path, *, series: Path, who: Participant, model_dir: Path, n_networks: int, n_jobs: int
) -> None:
    """Subdivide every network: which one is wanted is known only once they are matched."""
    cleaned, model = _read_series(series), load(outputs.model_file(model_dir, who, n_networks))
    model.set_params(n_jobs=n_jobs, verbose=False)
    parts = [subdivide(model, cleaned, model.labels_ == network) for network in range(n_networks)]
    write_archive(outputs.parts_file(out, who, n_networks), parts)


def correlate(
    out: Path, *, series: Path, mask_dir: Path, who: Participant, seeds: Sequence[Sequence[float]]
) -> None:
    mask = find_image(subject_file(mask_dir, who, outputs.MASK))
    assert mask is not None
    geometry, cleaned = Geometry.load(mask), _read_series(series)
    for number, seed in enumerate(seeds, start=1):
        members, distance = seed_voxels(geometry, seed)
        if not members.any():
            place = ", ".join(f"{value:g}" for value in seed)
            cause = f"({place}) is {distance:.0f} mm from the voxels of {name_of(who)}"
            remedy = f"Give a point in the brain, in mm of {who.space or 'scanner'} space"
            raise Problem("--seed-coordinate", cause, remedy).error()
        values = seed_correlation(cleaned, members)
        about = {
            "Description": "Pearson's r with the mean time course of the seed.",
            "SeedCoordinate": list(seed),
            "SeedRadius": SEED_RADIUS_MM,
        }
        write_map(outputs.seed_stem(out, who, number), geometry, values, about)


def _publish_series(out: Path, participant: Participant) -> None:
    path = subject_file(out, participant, outputs.SERIES)
    about = "Cleaned, standardised series as (voxels, time), for the voxels of desc-networks_mask."
    write_json(sidecar_of(path), {"Description": about})
    try:
        path.hardlink_to(out / _SERIES)
    except OSError:  # Not every file system has links.
        shutil.copyfile(out / _SERIES, path)


def _read_series(path: Path) -> Floats:
    series: Floats = np.load(path, mmap_mode="r")
    return series
