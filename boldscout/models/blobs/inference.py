"""The default model's inference: chains from one mode, which run on until they agree."""

from collections.abc import Callable, Sequence

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models import parallel
from boldscout.models.blobs._likelihood import Likelihood
from boldscout.models.blobs._sampler import MOVES
from boldscout.models.blobs.chains import (
    Chain,
    Target,
    estimate_noise,
    extend_chain,
    find_mode,
    run_chain,
)
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.images import Maps
from boldscout.models.blobs.posterior import (
    PREDICTIVE_DRAWS,
    Advance,
    Coordinates,
    Options,
    Posterior,
    group_occurrence,
)
from boldscout.models.blobs.priors import Prior
from boldscout.models.blobs.selection import (
    convergence,
    credible_blobs,
    exceeds_null,
    has_sign_of_images,
)
from boldscout.models.diagnostics import R_HAT_LIMIT

#: A sweep's cost grows with the blobs, so the default budget is `n_iter` sweeps of this many ...
_BUDGETED_BLOBS = 80
#: ... but within these multiples of `n_iter`.
_BUDGET_RANGE = (2, 4)
#: The maps are averages over this many draws.
_MAPPED_DRAWS = 200


def chain_runner(
    maps: Maps, options: Options, pilot: np.random.Generator
) -> Callable[[np.random.Generator, Advance], Chain]:
    """Fit the noise and search for a mode, for as many sweeps as a chain's burn-in."""
    target = Target.of(maps, estimate_noise(maps, pilot), options.random_effects)
    start = find_mode(target, options.sweeps.start, pilot)
    return lambda generator, advance: run_chain(target, start, options.sweeps, generator, advance)


def posterior_of(
    maps: Maps, chains: Sequence[Chain], options: Options, generator: np.random.Generator
) -> Posterior:
    """Double the chains' length until they agree on each reported blob, or the budget ends."""
    target = Target.of(maps, chains[0].noise, options.random_effects)
    done, budget = options.sweeps.stop, options.max_iter or _budget(chains, options.sweeps.stop)
    while True:
        draws = Draws.join([chain.draws for chain in chains])
        matches = _reported(draws, len(chains), target, maps, options)
        r_hat, _ = convergence(draws, matches, len(chains))
        if done >= budget or not (r_hat > R_HAT_LIMIT).any():
            break
        more = min(done, budget - done)
        chains, done = _extended(target, chains, more, options, generator), done + more

    noise = target.noise
    coordinates = Coordinates(maps.grid, maps.spacing, noise.unit)
    volumes = parallel.map_in_threads(
        lambda image: _image_maps(draws, image, maps), range(len(maps.volumes)), options.n_jobs
    )
    probability, fitted = np.stack(volumes, axis=1)
    thinned = draws.thinned(PREDICTIVE_DRAWS)
    return Posterior(
        draws=draws,
        matches=matches,
        coordinates=coordinates,
        by_row=_hierarchy_samples(draws, target.prior, coordinates, generator),
        activation_probability=probability,
        fitted=fitted * np.float32(noise.unit),
        backgrounds=draws.backgrounds.mean(axis=0) * noise.unit + noise.baselines(maps.volumes),
        noise_smoothness=noise.smoothness,
        move_counts=dict(zip(MOVES, np.sum([c.move_counts for c in chains], 0), strict=True)),
        n_iter=done,
        capacity=target.prior.capacity,
        for_prediction={"_noise": noise, "_prior": target.prior, "_draws": thinned},
    )


def _reported(
    draws: Draws, n_chains: int, target: Target, maps: Maps, options: Options
) -> Integers:
    matches = credible_blobs(draws, n_chains, options.min_existence)
    kept = has_sign_of_images(draws, matches, target.values, target.noise.spacing)
    if maps.null is not None:
        kept &= exceeds_null(draws, matches, target.noise, maps.null)
    return matches[:, kept]


def _budget(chains: Sequence[Chain], n_iter: int) -> int:
    n_blobs = max(float(np.mean([chain.draws.counts for chain in chains])), 1)
    return n_iter * int(np.clip(round(_BUDGETED_BLOBS / n_blobs), *_BUDGET_RANGE))


def _extended(
    target: Target,
    chains: Sequence[Chain],
    sweeps: int,
    options: Options,
    generator: np.random.Generator,
) -> list[Chain]:
    jobs = list(zip(chains, generator.spawn(len(chains)), strict=True))
    with parallel.progress(
        "Until the chains agree", len(jobs) * sweeps, options.verbose
    ) as advance:
        return parallel.map_in_threads(
            lambda job: extend_chain(target, job[0], sweeps, job[1], advance), jobs, options.n_jobs
        )


def _image_maps(draws: Draws, image: int, maps: Maps) -> Floats:
    """(2, *volume): the probability that a voxel lies in a blob, and the mean surface.

    A Gaussian has no edge, so the edge is taken to lie anywhere between half its peak and zero.
    """
    inside = np.isfinite(maps.volumes[image])
    ones = np.ones((1, *inside.shape), dtype=np.float32)
    renderer = Likelihood(ones, ones, np.zeros(3), maps.spacing)
    draws = draws.thinned(_MAPPED_DRAWS)
    totals = np.zeros((2, *inside.shape), dtype=np.float32)
    for rows, overlap in zip(draws.rows(), draws.overlap, strict=True):
        parallel.checkpoint()
        bumps = draws.bumps(rows, image)
        renderer.overlap = overlap
        renderer.set_bumps(0, bumps)
        totals[1] += renderer.surfaces[0]
        bumps[:, 0], renderer.overlap = 2, 0
        renderer.set_bumps(0, bumps)
        totals[0] += np.minimum(renderer.surfaces[0], 1)
    means: Floats = totals * inside / len(draws)
    return means


def _hierarchy_samples(
    draws: Draws, prior: Prior, coordinates: Coordinates, generator: np.random.Generator
) -> dict[str, Floats]:
    """The variance components and, since the sampler integrates them out, the groups' effects."""
    free = prior.deviation > 0
    within, between = draws.variances(free)
    samples = {
        "height_variance": np.c_[between[:, 0], within[:, 0]] * coordinates.unit**2,
        "position_variance": np.c_[between[:, 3], within[:, 3]],
    }
    if not prior.groups.any():
        return samples
    effects = np.empty((len(draws.signs), prior.groups.max() + 1, 4))
    for group in range(effects.shape[1]):
        mean, variance = draws.group_effects(members := prior.groups == group, free)
        effects[:, group] = generator.normal(mean, np.sqrt(variance))
        effects[~draws.present[:, members].any(axis=1), group] = np.nan
    return samples | {
        "group_height": effects[..., 0] * coordinates.unit,
        "group_center": effects[..., 1:] @ coordinates.to_indices.T,
        "group_occurrence": group_occurrence(draws, prior.groups, generator),
    }
