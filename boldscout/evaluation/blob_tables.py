"""The tables of one fit of blobs, in millimetres."""

from itertools import combinations

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes

from boldscout.arrays import Floats
from boldscout.evaluation.blob_images import PARTICIPANT, BlobImages
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.models.blobs import ActivationBlobs
from boldscout.models.blobs.images import spatial_axes
from boldscout.models.blobs.posterior import LEVELS, PRESENT, quantiles
from boldscout.models.diagnostics import R_HAT_LIMIT

FWHM = ("fwhm_x", "fwhm_y", "fwhm_z")


def summary_table(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame:
    samples, linear = model.samples_, images.affine[:3, :3]
    columns = _places(samples["center"], images) | _estimate("height", samples["height"])
    columns |= _estimate("extent", samples["extent"] * abs(np.linalg.det(linear)))
    columns |= _by_axis("fwhm", fwhm_in_mm(model.covariances_, images))
    columns |= _estimate("occurrence", samples["occurrence"]) | {"occurrence": model.occurrence_}
    if images.groups:
        has = pd.DataFrame(model.presence_ >= PRESENT).groupby(list(images.groups)).any()
        columns["group_occurrence"] = has.mean().to_numpy()
    edges = voxel_sizes(images.affine)[spatial_axes(images.values.shape[1:])]
    units = {"height_variance": 1, "position_variance": np.exp(2 * np.log(edges).mean())}
    for name, unit in units.items():
        for at, level in enumerate(LEVELS):
            values = samples[name][..., at] * unit
            columns |= _estimate(f"{name}_{level}", np.where(values > 0, values, np.nan))
    for at, level in enumerate(LEVELS if "axis_variance" in samples else ()):
        columns |= _axis_variances(
            f"position_variance_{level}", samples["axis_variance"][:, :, at], images
        )
    columns |= {"existence": model.existence_, "r_hat": model.r_hat_, "ess": model.ess_}
    columns["chain_spread"] = _chain_spread(model, images)
    return pd.DataFrame(columns).assign(converged=model.converged_)


def maps_table(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame:
    """Like the tables below, it has a row for each blob and more, and is indexed by blob."""
    parts = [
        pd.DataFrame(
            apply_affine(images.affine, model.image_centers_[at]), columns=[*"xyz"]
        ).assign(
            height=model.image_heights_[at],
            **_by_axis("fwhm", fwhm_in_mm(model.image_covariances_[at], images)),
            presence=model.presence_[at],
            map=name,
            group=images.groups[at] if images.groups else None,
        )
        for at, name in enumerate(images.names)
    ]
    return pd.concat(parts)[["map", "group", "presence", *"xyz", "height", *FWHM]]


def groups_table(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame | None:
    if model.groups_ is None:
        return None
    parts = [
        pd.DataFrame(
            {"group": np.full(model.n_blobs_, name)}
            | _places(model.samples_["group_center"][:, :, at], images)
            | _estimate("height", model.samples_["group_height"][:, :, at])
            | _estimate("occurrence", model.samples_["group_occurrence"][:, :, at])
            | _group_variances(model.samples_, at, images)
        )
        for at, name in enumerate(model.groups_)
    ]
    return pd.concat(parts)


def differences_table(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame | None:
    """For each pair of groups, unless the groups are the participants."""
    if model.groups_ is None or images.grouping == PARTICIPANT:
        return None
    parts = []
    for first, second in combinations(model.groups_.tolist(), 2):
        draws = model.group_difference(first, second)
        shifts = np.moveaxis(draws.pop("center") @ images.affine[:3, :3].T, -1, 0)
        for quantity, values in (draws | dict(zip("xyz", shifts, strict=True))).items():
            known = np.isfinite(values).sum(axis=0)
            above = (values > 0).sum(axis=0) + 0.5 * (values == 0).sum(axis=0)
            columns = _estimate("difference", values)
            columns["probability"] = above / np.where(known > 0, known, np.nan)
            names = {"first": first, "second": second, "quantity": quantity}
            parts.append(pd.DataFrame(names | columns))
    return pd.concat(parts)


def with_counts(summary: pd.DataFrame, maps: pd.DataFrame) -> pd.DataFrame:
    """The summary with `n_having`, the maps that probably have each blob, out of `n_maps`.

    One from the first release also gains `converged`.
    """
    summary = summary.assign(converged=summary["r_hat"].le(R_HAT_LIMIT))
    counts = (maps["presence"] >= PRESENT).groupby(maps["index"]).agg(["sum", "size"])
    return summary.join(counts.set_axis(["n_having", "n_maps"], axis=1), on="index")


def most_certain(differences: pd.DataFrame, count: int) -> pd.DataFrame:
    """The rows of `differences_table` whose sign is least in doubt."""
    certainty = (differences["probability"] - 0.5).abs().sort_values(ascending=False, kind="stable")
    return differences.loc[certainty.index[:count]]


def mean_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """The held-out scores of `compare_models`, averaged for each contrast and kind of fold."""
    scores = scores.assign(gain=scores["random_effects"] - scores["fixed_blobs"])
    table = scores.groupby(["contrast", "left_out"], sort=False).agg(
        **{
            "random effects": ("random_effects", "mean"),
            "fixed blobs": ("fixed_blobs", "mean"),
            "difference": ("gain", "mean"),
            "standard error": ("gain", "sem"),
        }
    )
    return table.reset_index().rename(columns={"left_out": "left out"})


def fwhm_in_mm(covariances: Floats, images: BlobImages) -> Floats:
    """(blobs, 3) along x, y and z, from covariances in grid indices."""
    linear = images.affine[:3, :3]
    widths: Floats = np.sqrt(np.einsum("ij,kjl,il->ik", linear, covariances, linear)).T
    return FWHM_PER_SIGMA * widths


def _chain_spread(model: ActivationBlobs, images: BlobImages) -> Floats:
    """R-hat is relative to the posterior's width. This says how much is in dispute, in mm."""
    by_chain = np.split(model.samples_["center"], len(model.traces_["n_blobs"]))
    centres = np.array([quantiles(draws, 0.5) for draws in by_chain]) @ images.affine[:3, :3].T
    distances = np.linalg.norm(centres[:, np.newaxis] - centres, axis=-1)
    largest: Floats = np.fmax.reduce(distances, axis=(0, 1))
    return largest if len(by_chain) > 1 else np.full_like(largest, np.nan)


def _by_axis(name: str, values: Floats) -> dict[str, Floats]:
    return {f"{name}_{axis}": column for axis, column in zip("xyz", values.T, strict=True)}


def _axis_variances(name: str, draws: Floats, images: BlobImages) -> dict[str, Floats]:
    """Medians in mm² along x, y and z, from draws along the grid's axes."""
    medians = quantiles(draws @ images.affine[:3, :3].T ** 2, 0.5)
    return _by_axis(name, np.where(medians > 0, medians, np.nan))


def _group_variances(
    samples: dict[str, Floats], group: int, images: BlobImages
) -> dict[str, Floats]:
    """Only the published model has variances for each group."""
    if "group_axis_variance" not in samples:
        return {}
    heights, places = (
        samples[f"group_{name}_variance"][:, :, group] for name in ("height", "axis")
    )
    columns = _estimate("height_variance_within", np.where(heights > 0, heights, np.nan))
    return columns | _axis_variances("position_variance_within", places, images)


def _places(centers: Floats, images: BlobImages) -> dict[str, Floats]:
    places = apply_affine(images.affine, centers)
    estimates = (_estimate(axis, places[..., at]) for at, axis in enumerate("xyz"))
    return {name: values for estimate in estimates for name, values in estimate.items()}


def _estimate(name: str, draws: Floats) -> dict[str, Floats]:
    middle, low, high = quantiles(draws, [0.5, 0.025, 0.975])
    return {name: middle, f"{name}_low": low, f"{name}_high": high}
