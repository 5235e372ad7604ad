"""The steps of the blobs analysis. A fit whose contrast nobody has passes through them empty."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nibabel.affines import voxel_sizes

from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.effects import EffectFiles
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import read_table, write_table
from boldscout.errors import Problem, warn
from boldscout.evaluation.blob_images import BlobImages
from boldscout.evaluation.blobs import FEWEST_IMAGES, compare_models
from boldscout.inputs.study import Participant
from boldscout.models.blobs import ActivationBlobs
from boldscout.workflows.analyses.blobs.columns import COLUMNS
from boldscout.workflows.analyses.blobs.inputs import Person, gather
from boldscout.workflows.analyses.blobs.outputs import BlobFit, BlobWriter
from boldscout.workflows.engine.step_folder import writes

_IMAGES, _CHAIN, _MODEL, _SCORES = "images.npz", "chain.npz", "model.npz", "scores.tsv"


@writes(maps=_IMAGES)
def collect(out: Path, *, people: Sequence[Person], contrast: str, column: str | None) -> None:
    write_scratch(out / _IMAGES, gather(people, contrast, column))


@writes(chain=_CHAIN)
def sample(out: Path, *, maps: Path, parameters: Mapping[str, Any], index: int) -> None:
    if images := read_archive(maps):
        chain = _model(images, parameters).run_chain(images.values, images.groups, index)
        write_scratch(out / _CHAIN, chain)


@writes(model=_MODEL)
def summarise(
    out: Path, *, maps: Path, chains: Sequence[Path], parameters: Mapping[str, Any], n_jobs: int
) -> None:
    if images := read_archive(maps):
        results = [read_archive(path) for path in chains]
        model = _model(images, parameters, n_jobs)
        model.fit(images.values, images.groups, chains=results).save(out / _MODEL)


@writes(scores=_SCORES)
def compare(out: Path, *, maps: Path, parameters: Mapping[str, Any], n_jobs: int) -> None:
    images: BlobImages | None = read_archive(maps)
    if images is None or len(images.names) < FEWEST_IMAGES:
        warn(
            f"--compare-blob-models needs {FEWEST_IMAGES} maps in a fit, and skips one with fewer."
        )
        return
    table = compare_models(_model(images, parameters, n_jobs), images.values, images.groups)
    table.insert(0, "map", [images.names[at] for at in table.pop("image")])
    write_table(out / _SCORES, table.assign(contrast=images.contrast), COLUMNS)


def write_results(
    out: Path,
    *,
    maps: Sequence[Path],
    models: Sequence[Path],
    comparisons: Sequence[Path],
    owners: Sequence[tuple[str, str | None]],
    people: Sequence[Participant],
    effects: Sequence[EffectFiles],
    conditions: Sequence[str],
) -> None:
    """`owners` has each fit's contrast name and, if it is of one person alone, their label."""
    fits = [
        BlobFit(load(model), images, *owner)
        for path, model, owner in zip(maps, models, owners, strict=True)
        if (images := read_archive(path))
    ]
    if not fits:
        cause = "no participant has all of its conditions"
        raise Problem("--contrast", cause, "Choose one that they have").error()
    writer = BlobWriter(out, fits, people)
    writer.tables()
    writer.profiles(effects, conditions)
    writer.maps()
    writer.comparison([read_table(path, ("contrast",)) for path in comparisons if path.exists()])


def _model(images: BlobImages, parameters: Mapping[str, Any], n_jobs: int = 1) -> ActivationBlobs:
    edges = tuple(voxel_sizes(images.affine).tolist())
    return ActivationBlobs(**parameters, voxel_size=edges, n_jobs=n_jobs, verbose=False)
