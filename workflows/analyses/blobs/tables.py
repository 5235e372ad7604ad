"""The tables of one fit of blobs, in millimetres, and what their columns mean."""

from itertools import combinations

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes

from boldscout.arrays import Floats
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.models.blobs import ActivationBlobs
from boldscout.models.blobs.images import spatial_axes
from boldscout.models.blobs.posterior import LEVELS, quantiles
from boldscout.workflows.analyses.blobs.inputs import PARTICIPANT, BlobImages

_SCOPE = {"between": "between groups", "within": "between the maps of a group (or of the study)"}
_ESTIMATES = {
    **{axis: f"The {axis} coordinate of the blob's centre, in mm" for axis in "xyz"},
    "height": "The blob's peak above the background, in the units of the contrast",
    "extent": "The volume above half of the blob's height, in mm³",
    "occurrence": "The share of maps that have the blob",
    **{f"height_variance_{at}": f"The variance of height {_SCOPE[at]}" for at in LEVELS},
    **{
        f"position_variance_{at}": f"The variance of position along one axis {_SCOPE[at]}, in mm²"
        for at in LEVELS
    },
    "difference": "The first group's value less the second's, in the units of the quantity",
}
COLUMNS = {
    **{name: f"{meaning}." for name, meaning in _ESTIMATES.items()},
    **{
        f"{name}_{end}": f"The {end} end of the 95% credible interval of {name}."
        for name in _ESTIMATES
        for end in ("low", "high")
    },
    **{
        f"fwhm_{axis}": f"The blob's full width at half maximum along {axis}, in mm."
        for axis in "xyz"
    },
    "contrast": "The contrast whose maps were fitted.",
    "existence": "The posterior probability that the blob exists.",
    "group_occurrence": "The share of groups in which at least one map probably has the blob.",
    "r_hat": "Rank-normalised split R-hat of height and position, at its worst.",
    "ess": "The effective sample size of height and position, at its worst.",
    "map": "The contrast map.",
    "group": "The group.",
    "presence": "The posterior probability that this map has the blob.",
    "first": "One group.",
    "second": "The group that it is compared with.",
    "quantity": "What is compared: height, x, y or z (mm), or occurrence.",
    "probability": "The posterior probability that the difference is positive.",
    "left_out": "What each fold left out: one image of each group, or a whole group.",
    "random_effects": "The map's held-out log predictive probability under the model with random "
    "effects, less that under noise alone.",
    "fixed_blobs": "The same under the model whose blobs are alike in all maps that have them.",
}


def summary_table(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame:
    samples, linear = model.samples_, images.affine[:3, :3]
    columns = _places(samples["center"], images) | _estimate("height", samples["height"])
    columns |= _estimate("extent", samples["extent"] * abs(np.linalg.det(linear)))
    widths = FWHM_PER_SIGMA * np.sqrt(
        np.einsum("ij,kjl,il->ik", linear, model.covariances_, linear)
    )
    columns |= {f"fwhm_{axis}": width for axis, width in zip("xyz", widths, strict=True)}
    columns |= _estimate("occurrence", samples["occurrence"]) | {"occurrence": model.occurrence_}
    if images.groups:
        has = pd.DataFrame(model.presence_ >= 0.5).groupby(list(images.groups)).any()
        columns["group_occurrence"] = has.mean().to_numpy()
    edges = voxel_sizes(images.affine)[spatial_axes(images.values.shape[1:])]
    units = {"height_variance": 1, "position_variance": np.exp(2 * np.log(edges).mean())}
    for name, unit in units.items():
        for at, level in enumerate(LEVELS):
            values = samples[name][..., at] * unit
            columns |= _estimate(f"{name}_{level}", np.where(values > 0, values, np.nan))
    return pd.DataFrame(
        columns | {"existence": model.existence_, "r_hat": model.r_hat_, "ess": model.ess_}
    )


def maps_table(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame:
    """Like the tables below, it has a row for each blob and more, and is indexed by blob."""
    parts = [
        pd.DataFrame(
            apply_affine(images.affine, model.image_centers_[at]), columns=[*"xyz"]
        ).assign(
            height=model.image_heights_[at],
            presence=model.presence_[at],
            map=name,
            group=images.groups[at] if images.groups else None,
        )
        for at, name in enumerate(images.names)
    ]
    return pd.concat(parts)[["map", "group", "presence", *"xyz", "height"]]


def groups_table(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame | None:
    if model.groups_ is None:
        return None
    parts = [
        pd.DataFrame(
            {"group": np.full(model.n_blobs_, name)}
            | _places(model.samples_["group_center"][:, :, at], images)
            | _estimate("height", model.samples_["group_height"][:, :, at])
            | _estimate("occurrence", model.samples_["group_occurrence"][:, :, at])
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


def _places(centers: Floats, images: BlobImages) -> dict[str, Floats]:
    places = apply_affine(images.affine, centers)
    estimates = (_estimate(axis, places[..., at]) for at, axis in enumerate("xyz"))
    return {name: values for estimate in estimates for name, values in estimate.items()}


def _estimate(name: str, draws: Floats) -> dict[str, Floats]:
    middle, low, high = quantiles(draws, [0.5, 0.025, 0.975])
    return {name: middle, f"{name}_low": low, f"{name}_high": high}
