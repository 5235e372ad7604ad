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
from boldscout.evaluation.blob_maps import clusters_without_blob
from boldscout.evaluation.blobs import FEWEST_IMAGES, compare_models
from boldscout.evaluation.clusters import describe_clusters
from boldscout.inputs.study import Participant
from boldscout.models.blobs import ActivationBlobs
from boldscout.workflows.analyses.blobs.columns import COLUMNS
from boldscout.workflows.analyses.blobs.inputs import Person, gather
from boldscout.workflows.analyses.blobs.outputs import BlobFit, BlobWriter
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision, writes

_IMAGES, _MODEL, _SCORES = "images.npz", "model.npz", "scores.tsv"


@writes(maps=_IMAGES)
def collect(out: Path, *, people: Sequence[Person], contrast: str, column: str | None) -> None:
    write_scratch(out / _IMAGES, gather(people, contrast, column))


@writes(model=_MODEL)
def fit(
    out: Path, *, maps: Path, parameters: Mapping[str, Any], subject: str | None, n_jobs: int
) -> None:
    if not (images := read_archive(maps)):
        return
    model = _model(images, parameters, n_jobs).fit(images.values, images.groups, **_noise(images))
    model.save(out / _MODEL)
    name = f"{images.contrast!r}{f' in sub-{subject}' if subject else ''}"
    _record(out, model, images, name)
    if images.errors is None and len(images.names) == 1 and not model.published:
        warn(
            f"There is only one map of {name}, and no standard errors, so a vessel or an edge can "
            "pass for a blob. Give time series, repeated maps, or a t map as the effect map."
        )
    if (missed := clusters_without_blob(model, images)) is not None and len(missed):
        warn(
            f"The plain t map of {name} has significant clusters with no blob near them: "
            f"{describe_clusters(missed)}. Read the blobs beside that map."
        )


@writes(scores=_SCORES)
def compare(out: Path, *, maps: Path, parameters: Mapping[str, Any], n_jobs: int) -> None:
    images: BlobImages | None = read_archive(maps)
    if images is None or len(images.names) < FEWEST_IMAGES:
        warn(
            f"--compare-blob-models needs {FEWEST_IMAGES} maps in a fit, and skips one with fewer."
        )
        return
    model = _model(images, parameters, n_jobs)
    table = compare_models(model, images.values, images.groups, **_noise(images))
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


def _model(images: BlobImages, parameters: Mapping[str, Any], n_jobs: int) -> ActivationBlobs:
    edges = tuple(voxel_sizes(images.affine).tolist())
    return ActivationBlobs(**parameters, voxel_size=edges, n_jobs=n_jobs, verbose=False)


def _noise(images: BlobImages) -> dict[str, Any]:
    return {"standard_errors": images.errors, "null_maps": images.null_maps}


def _record(out: Path, model: ActivationBlobs, images: BlobImages, name: str) -> None:
    """What was in force in this fit, for the log of decisions and the methods text."""
    agreed = int(model.converged_.sum())
    figures = {"n_blobs": model.n_blobs_, "n_converged": agreed, "r_hat": model.r_hat_}
    record_decision(out, "sweeps", model.n_iter_, fit=name, first_round=model.n_iter, **figures)
    maps = {"n_maps": len(images.names), "grouped_by": images.grouping}
    record_decision(out, "map_level", images.level, fit=name, **maps)
    if model.published:
        return
    if images.errors is None:
        source = "the variation between the maps" if images.names[1:] else "the map, robustly"
    else:
        source = "the GLM's standard errors" + " and residuals" * (images.null_maps is not None)
        source += ", and the variation between the maps" * (len(images.names) > 1)
    record_decision(out, "noise_source", source, fit=name, fwhm_in_voxels=model.noise_fwhm_)
    describe_outcome(
        out,
        f"""For {name}, the noise was estimated from {source}; each chain ran {model.n_iter_:,}
        sweeps, and the chains agreed on {agreed} of {model.n_blobs_} blobs.""",
    )
