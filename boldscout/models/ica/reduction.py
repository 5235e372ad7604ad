"""From effects to the whitened maps that ICA rotates."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError
from boldscout.models.checks import (
    as_real_array,
    check_columns_observed,
    check_count,
    check_not_infinite,
    has_subject_axis,
)
from boldscout.models.ica.order import log_evidence
from boldscout.models.missing import fill_by_regression
from boldscout.quality.arrays import compare_arrays, without_placeholders

#: Axes with less than this share of the largest variance are rounding error.
_NULL = 1e-10


@dataclass(frozen=True)
class Reduction:
    usable: Booleans  #: (voxels,) those that any subject has
    axes: Floats  #: (conditions, components) principal axes that all subjects share
    scores: Floats  #: (subjects × components, usable voxels) the centred effects on those axes
    whitened: Floats  #: (components, usable voxels)
    dewhitening: Floats  #: (components, subjects × components)
    variance: float  #: of a voxel's centred effects, summed over subjects and conditions
    energy: Floats  #: (usable voxels,) the sum of squares of each one's centred effects
    rank: int  #: the independent directions in a voxel's effects, summed over subjects


def normalise_variance(effects: Floats) -> Floats:
    """Give each voxel of each subject mean 0 and variance 1 over conditions; a constant one, 0."""
    counts = np.maximum(np.isfinite(effects).sum(axis=-1, keepdims=True), 1)
    centred = effects - np.nansum(effects, axis=-1, keepdims=True, dtype=float) / counts
    deviations = np.sqrt(np.nansum(np.square(centred), axis=-1, keepdims=True) / counts)
    normalised: Floats = centred / np.where(deviations > 0, deviations, 1)
    return normalised


def reduce(effects: ArrayLike, n_components: int | None, normalise: bool = False) -> Reduction:
    """Project onto common axes, then whiten the subjects side by side."""
    tensor = _as_tensor(effects)
    check_not_infinite(tensor)
    subjects = {f"effects[{index}]": values for index, values in enumerate(tensor)}
    compare_arrays(subjects, units=not normalise)
    tensor = np.array(without_placeholders(subjects))
    data, usable = _complete(normalise_variance(tensor) if normalise else tensor)
    data -= data.mean(axis=1, keepdims=True)
    n_voxels = data.shape[1]
    pooled = data.reshape(-1, data.shape[2])
    spectrum, axes = _principal_axes(pooled.T @ pooled / len(pooled))
    if not len(spectrum):
        raise InputError("The effects are the same in every voxel. Give maps that vary.")
    if n_components is None:
        evidence = log_evidence(spectrum, len(pooled)) if len(spectrum) > 1 else np.zeros(1)
        n_components = min(int(evidence.argmax()) + 1, n_voxels - 1)
    most = min(len(spectrum), n_voxels - 1)
    check_count("n_components", n_components, most, "independent directions in the effects")
    axes = axes[:, :n_components]
    scores = (data @ axes).transpose(0, 2, 1).reshape(-1, n_voxels)
    variances, directions = _principal_axes(scores @ scores.T / n_voxels)
    check_count("n_components", n_components, len(variances), "independent maps in the effects")
    deviations, directions = np.sqrt(variances[:n_components]), directions[:, :n_components]
    whitened = ((directions / deviations).T @ scores).astype(np.float32)
    total = float(spectrum.sum()) * len(data)
    energy, rank = np.einsum("svc,svc->v", data, data), len(data) * len(spectrum)
    dewhitening = (directions * deviations).T
    return Reduction(usable, axes, scores, whitened, dewhitening, total, energy, rank)


def _as_tensor(effects: ArrayLike) -> Floats:
    """(subjects, voxels, conditions), of which a single subject may lack the first axis."""
    if has_subject_axis(effects):
        return as_real_array("effects", effects, "subjects", "voxels", "conditions")
    return as_real_array("effects", effects, "voxels", "conditions")[None]


def _principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > _NULL * values[-1])[::-1]
    return values[kept], vectors[:, kept]


def _complete(effects: Floats) -> tuple[Floats, Booleans]:
    """Drop the voxels that nobody has, and predict the other missing effects."""
    observed = ~np.isnan(effects)
    check_columns_observed(np.asarray(observed.any(axis=(0, 1))))
    usable = (observed & (effects != 0)).any(axis=(0, 2))
    if np.count_nonzero(usable) < 2:
        raise InputError(
            f"Under two voxels have an effect other than 0 (n_samples = {usable.sum()}). "
            "Give whole maps."
        )
    data, observed = effects[:, usable].astype(float, order="C"), observed[:, usable]
    if observed.all():
        return data, usable
    flat = (-1, data.shape[2])
    data = fill_by_regression(data.reshape(flat), observed.reshape(flat)).reshape(data.shape)
    present = observed.any(axis=2, keepdims=True)
    return np.where(present, data, data.sum(axis=0) / present.sum(axis=0)), usable


def stack_subjects(union: Booleans, masks: Iterable[Booleans], effects: Iterable[Floats]) -> Floats:
    """(subjects, voxels of `union`, conditions) from each one's mask and effects; NaN outside."""
    subjects = []
    for mask, values in zip(masks, effects, strict=True):
        subjects.append(np.full((np.count_nonzero(union), values.shape[1]), np.nan, np.float32))
        subjects[-1][mask[union]] = values[union[mask]]
    return np.array(subjects)
