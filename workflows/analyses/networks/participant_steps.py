"""The steps of the networks analysis that read a participant's time series."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.affines import voxel_sizes

from boldscout.arrays import Floats
from boldscout.derivatives.archive import read_archive, write_archive, write_scratch
from boldscout.derivatives.images import write_map
from boldscout.derivatives.names import find_image, subject_file
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import write_table
from boldscout.errors import Problem, warn
from boldscout.evaluation.networks import (
    SEED_RADIUS_MM,
    NetworkModel,
    seed_correlation,
    split_half_stability,
    subdivide,
)
from boldscout.geometry import Geometry
from boldscout.glm.cleaning import clean_run, join_runs
from boldscout.inputs.study import Participant
from boldscout.models.networks import SpectralNetworks, TimecourseMixture
from boldscout.workflows.analyses.networks import outputs
from boldscout.workflows.stages.participant_runs import load_runs, name_of

_SERIES = "_series.npy"
_SCORE = "_stability.npz"
_MOST_ITERATIONS = 500


def clean(
    out: Path,
    *,
    participant: Participant,
    mask: Path | None,
    exclude_mask: Path | None,
    smoothing_fwhm: float,
    confounds: Sequence[str],
    dummy_scans: int | None,
    high_pass: float,
    low_pass: float | None,
) -> None:
    who = name_of(participant)
    analysed, loaded = load_runs(
        participant, mask, exclude_mask, smoothing_fwhm, confounds, dummy_scans
    )
    runs = [
        clean_run(run, high_pass, low_pass, str(source.images[0]))
        for source, run in zip(participant.runs, loaded, strict=True)
    ]
    varies = np.logical_and.reduce([run.any(axis=0) for run in runs])
    if not varies.all():
        warn(f"{who}: {np.count_nonzero(~varies)} voxels are constant in a run, and are left out.")
    np.save(out / _SERIES, join_runs(runs if varies.all() else (run[:, varies] for run in runs)))
    about = {"Description": "The voxels that were segmented into networks.", "Type": "ROI"}
    write_map(subject_file(out, participant, outputs.MASK), analysed, varies, about)


def segment(
    out: Path,
    *,
    cleaned: Path,
    who: Participant,
    n_networks: int,
    method: str,
    n_restarts: int,
    seed: int,
    n_jobs: int,
) -> None:
    series = _read_series(cleaned)
    if n_networks > len(series):
        cause = f"{name_of(who)} has {len(series)} usable voxels, too few for {n_networks} networks"
        raise Problem("--n-components", cause, "Ask for fewer, or widen the mask").error()
    model: NetworkModel = (
        SpectralNetworks(n_networks)
        if method == "spectral"
        else TimecourseMixture(n_networks, method, max_iter=_MOST_ITERATIONS)
    )
    model.set_params(n_init=n_restarts, random_state=seed, n_jobs=n_jobs, verbose=False)
    model.fit(series).save(outputs.model_file(out, who, n_networks))
    stability = split_half_stability(model, series)
    write_scratch(out / _SCORE, {"n_networks": n_networks, "stability": stability})


def collect_stability(out: Path, *, fits: Sequence[Path], who: Participant) -> None:
    table = pd.DataFrame([read_archive(fit / _SCORE) for fit in fits])
    write_table(subject_file(out, who, outputs.STABILITY), table, outputs.COLUMNS)


def split_each(
    out: Path, *, cleaned: Path, who: Participant, fit: Path, n_networks: int, n_jobs: int
) -> None:
    """Subdivide every network: which one is wanted is known only once they are matched."""
    series, model = _read_series(cleaned), load(outputs.model_file(fit, who, n_networks))
    model.set_params(n_jobs=n_jobs, verbose=False)
    parts = [subdivide(model, series, model.labels_ == network) for network in range(n_networks)]
    write_archive(outputs.parts_file(out, who, n_networks), parts)


def correlate(
    out: Path, *, cleaned: Path, who: Participant, seeds: Sequence[Sequence[float]]
) -> None:
    mask = find_image(subject_file(cleaned, who, outputs.MASK))
    assert mask is not None
    geometry, series = Geometry.load(mask), _read_series(cleaned)
    positions = geometry.coordinates()
    assert positions is not None, "seeds on surfaces are refused before the run"
    # In a coarse image, a point may lie further than the radius from the centre of its own voxel.
    reach = max(SEED_RADIUS_MM, float(np.linalg.norm(voxel_sizes(geometry.affine))) / 2)
    for number, seed in enumerate(seeds, start=1):
        distances = np.linalg.norm(positions - seed, axis=1)
        if not distances.min() <= reach:
            place = ", ".join(f"{value:g}" for value in seed)
            cause = f"({place}) is {distances.min():.0f} mm from the voxels of {name_of(who)}"
            remedy = f"Give a point in the brain, in mm of {who.space or 'scanner'} space"
            raise Problem("--seed-coordinate", cause, remedy).error()
        values = seed_correlation(series, distances <= max(SEED_RADIUS_MM, distances.min()))
        about = {
            "Description": "Pearson's r with the mean time course of the seed.",
            "SeedCoordinate": list(seed),
            "SeedRadius": SEED_RADIUS_MM,
        }
        write_map(outputs.seed_stem(out, who, number), geometry, values, about)


def _read_series(cleaned: Path) -> Floats:
    series: Floats = np.load(cleaned / _SERIES, mmap_mode="r")
    return series
