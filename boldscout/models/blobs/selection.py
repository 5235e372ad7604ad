"""Which blobs are reported, and whether the chains agree on them."""

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.models.blobs._likelihood import Likelihood
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.noise import Noise
from boldscout.models.blobs.posterior import mean_where_known
from boldscout.models.blobs.precision import curvature_of, smooth
from boldscout.models.blobs.priors import CENTRE, SHAPE
from boldscout.models.blobs.relabelling import match_draws
from boldscout.models.diagnostics import effective_sample_size, r_hat

#: The default posterior probability from which a blob is reported.
MIN_EXISTENCE = 0.9
#: In lattice steps: the SD of the kernel over which the images' sign at a blob is taken.
_SIGN_SMOOTHING = 0.7


def credible_blobs(draws: Draws, n_chains: int, min_existence: float) -> Integers:
    """`match_draws` for the blobs whose posterior probability is high enough in the median chain.

    The median keeps a blob that a minority of the chains lack, so that it shows as disputed.
    """
    matches = match_draws(draws)
    existence = (matches >= 0).reshape(n_chains, len(draws) // n_chains, -1).mean(axis=1)
    return matches[:, np.median(existence, axis=0) >= min_existence]


def has_sign_of_images(
    draws: Draws, matches: Integers, values: Floats, spacing: Floats
) -> Booleans:
    """False for a blob that only carves a dip into a region of the other sign."""
    above = values - draws.backgrounds.mean(axis=0).reshape(-1, 1, 1, 1)
    local = smooth(above, np.full(3, _SIGN_SMOOTHING))
    agrees = np.zeros(matches.shape[1], dtype=bool)
    for blob, rows in enumerate(column[column >= 0] for column in matches.T):
        height, *centre = np.median(draws.means[rows], axis=0)
        voxel = np.round(centre / spacing).astype(int)
        agrees[blob] = height * draws.present[rows].mean(axis=0) @ local[:, *voxel] > 0
    return agrees


def exceeds_null(draws: Draws, matches: Integers, noise: Noise, null: Floats) -> Booleans:
    """False for a blob whose shape turns up too strongly, at its place, in maps of noise alone.

    The noise model is right on average over the brain, but in some regions real noise is far more
    coherent. The limit is the universal threshold, which independent normal values seldom pass.
    """
    assert noise.errors is not None
    errors, null = mean_where_known(noise.errors), np.nan_to_num(noise.on_lattice(null))
    ones = np.ones((1, *errors.shape), dtype=np.float32)
    renderer = Likelihood(ones, ones, np.zeros(3), noise.spacing)
    scores = np.zeros(matches.shape[1])
    for blob, rows in enumerate(column[column >= 0] for column in matches.T):
        typical = np.median(draws.parameters[rows], axis=0)
        renderer.set_bumps(0, np.r_[1, typical[CENTRE], typical[SHAPE]][np.newaxis])
        bump = renderer.surfaces / errors
        matched = np.nan_to_num(bump + curvature_of(bump, noise.coupling))
        # The generalised least-squares estimate of its height in each null map.
        null_heights = np.tensordot(null, matched[0], 3) / np.nansum(bump * matched)
        heights = np.nan_to_num(draws.instances[rows, :, 0]).mean(axis=0)
        scores[blob] = np.linalg.norm(heights) / np.sqrt(np.mean(null_heights**2))
    passed: Booleans = scores > np.sqrt(2 * np.log(np.isfinite(errors).sum()))
    return passed


def convergence(draws: Draws, matches: Integers, n_chains: int) -> tuple[Floats, Floats]:
    """(blobs,) each: the worst R-hat and effective sample size of height and coordinates.

    A draw without the blob counts as one of height zero at its usual place.
    """
    values = np.where((matches >= 0)[..., np.newaxis], draws.means[matches], np.nan)
    if not values.size:
        return np.zeros(0), np.zeros(0)
    usual = np.nanmedian(values, axis=0) * [0, 1, 1, 1]
    values = np.where(np.isnan(values), usual, values).reshape(n_chains, -1, *usual.shape)
    return np.fmax.reduce(r_hat(values), axis=1), np.fmin.reduce(effective_sample_size(values), 1)
