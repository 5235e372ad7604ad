"""Uncertainty for the models that have no posterior of their own."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from boldscout.arrays import Floats
from boldscout.models.ica import TensorICA

_TINY = 1e-12  # keeps a division by zero finite


def direction_errors(
    profiles: Floats, weights: Sequence[Floats], effects: Sequence[Floats]
) -> Floats:
    """Standard errors of unit-length profiles that point along weighted sums of voxels.

    Each subject has (voxels, systems) `weights` and (voxels, conditions) `effects`. The subjects
    are the independent units or, if there is only one, its voxels.
    """
    known = [np.nan_to_num(values) for values in effects]
    sums = np.array([share.T @ values for share, values in zip(weights, known, strict=True)])
    along = np.vecdot(sums, profiles)
    if len(sums) > 1:
        across = sums - along[..., None] * profiles
        variance = np.square(across).sum(axis=0) * len(sums) / (len(sums) - 1)
    else:
        variance = np.array(
            [
                np.square(share) @ np.square(known[0] - np.outer(known[0] @ profile, profile))
                for share, profile in zip(weights[0].T, profiles, strict=True)
            ]
        )
    length = np.maximum(np.abs(along.sum(axis=0)), _TINY)
    errors: Floats = np.minimum(np.sqrt(variance) / length[:, None], 1)
    return errors


def membership(maps: Floats) -> Floats:
    """(voxels, components) probabilities from (components, voxels) maps, such as those of ICA.

    They are the posterior under a simple model of the standardised maps: at each voxel one
    component is raised by a common amount, and all carry the same Gaussian noise. A voxel that is
    zero in every map gets zeros.
    """
    inside = maps.any(axis=0)
    probabilities = np.zeros(maps.shape[::-1])
    if len(maps) == 1 or not inside.any():
        probabilities[inside] = 1
        return probabilities
    z = (maps / np.maximum(maps.std(axis=1, keepdims=True), _TINY))[:, inside].T
    ranked = np.sort(z, axis=1)
    highest, others = ranked[:, -1], ranked[:, :-1]
    slope = (highest.mean() - others.mean()) / max(others.var(), _TINY)
    probabilities[inside] = softmax(slope * z, axis=1)
    return probabilities


def mixture_errors(
    profiles: Floats, probabilities: Sequence[Floats], effects: Sequence[Floats]
) -> Floats:
    """`direction_errors` of a profile mixture, which sums voxels scaled to unit length."""
    directions = [
        values / np.maximum(np.sqrt(np.nansum(np.square(values), axis=1, keepdims=True)), 1e-30)
        for values in effects
    ]
    return direction_errors(profiles, probabilities, directions)


def component_errors(model: TensorICA, effects: Floats) -> Floats:
    """`direction_errors` of independent components, which regress the effects on the maps."""
    regression = np.linalg.pinv(model.maps_)
    weights = [regression * loadings for loadings in model.loadings_]
    return direction_errors(model.profiles_, weights, list(map(model.as_fitted, effects)))
