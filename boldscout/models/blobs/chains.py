"""Run the sampler: a short pilot that settles the noise, and then each chain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs._sampler import Sampler
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.noise import Noise, first_guess, smooth
from boldscout.models.blobs.priors import Prior, make_prior
from boldscout.models.parallel import checkpoint

_PILOT_SWEEPS = (20, 20, 20, 30, 30, 30)
_MOST_KEPT = 250


@dataclass(frozen=True, eq=False)
class Chain:
    """What `ActivationBlobs.run_chain` returns."""

    noise: Noise
    draws: Draws
    tally: Integers  #: (moves, 2): how often each was refused and accepted


def prior_for(values: Floats, noise: Noise, groups: Integers, random_effects: bool) -> Prior:
    support = np.isfinite(values).any(axis=0)
    return make_prior(support, noise.spacing, noise.typical_width, groups, random_effects)


def estimate_noise(
    volumes: Floats, spacing: Floats, groups: Integers, generator: np.random.Generator
) -> Noise:
    """Stochastic EM, from noise that is too little rather than too much.

    From the other side, blobs that fill a small image would pass for smooth noise and stay so.
    The pilot always has random effects, so that models with and without them can be compared.
    """
    noise = first_guess(volumes, spacing)
    values = noise.standardise(volumes)
    prior = prior_for(values, noise, groups, random_effects=True)
    sites, state = birth_sites(values, noise), None
    overlap = 0.0
    for stage, sweeps in enumerate(_PILOT_SWEEPS):
        checkpoint()
        sampler = Sampler(noise.canvas(values), prior, sites, attempts(prior, noise), generator)
        if state is not None:
            sampler.canvas.overlap = overlap
            sampler.restore(*state)
        sampler.sweep(sweeps, learn_overlap=stage >= len(_PILOT_SWEEPS) - 2)
        overlap, backgrounds = sampler.canvas.overlap, sampler.canvas.backgrounds
        state = (*sampler.export(), backgrounds)
        residuals = values - sampler.canvas.surfaces - backgrounds.reshape(-1, 1, 1, 1)
        noise = noise.refitted(values, residuals)
    return noise


def run_chain(
    values: Floats,
    noise: Noise,
    prior: Prior,
    sweeps: range,
    generator: np.random.Generator,
    advance: Callable[[int], None],
) -> Chain:
    """Start from no blob at all, and keep evenly spaced states from among `sweeps`.

    The gate stays shut to weaker experts for half of the burn-in. Otherwise a high blob is built
    as a stack of low ones, which takes long to undo.
    """
    sites = birth_sites(values, noise)
    sampler = Sampler(noise.canvas(values), prior, sites, attempts(prior, noise), generator)
    interval = -(-len(sweeps) // _MOST_KEPT)
    kept, done = [], 0
    for stop in range(sweeps.stop, 0, -interval)[::-1]:
        checkpoint()
        sampler.sweep(stop - done, learn_overlap=stop > sweeps.start // 2)
        advance(stop - done)
        done = stop
        if done > sweeps.start:
            kept.append(_current_draw(sampler))
    return Chain(noise, Draws.join(kept), sampler.tally)


def birth_sites(values: Floats, noise: Noise) -> Integers:
    """Where to propose blobs: anywhere in the brain, but mostly where the images stand out."""
    support = np.isfinite(values).any(axis=0)
    widths = 0.6 * noise.typical_width / noise.spacing
    maps = smooth(values / noise.profile / noise.levels.reshape(-1, 1, 1, 1), widths)
    sites = np.empty((len(maps) + 1, 2 * support.size), dtype=np.intc)
    for row, smoothed in zip(sites, [*maps, maps.mean(axis=0)], strict=True):
        scores = smoothed / max(1.5 * np.median(np.abs(smoothed[support])), 1e-6)
        weights = 1 + np.clip([scores, -scores], 0, 4) ** 4
        row[:] = (weights * support).astype(np.intc).cumsum()
    return sites


def attempts(prior: Prior, noise: Noise) -> tuple[int, int, int]:
    """Jumps per sweep, in proportion to how many typical blobs the images have room for."""
    n_axes = 2 + (len(prior.support) > 1)
    blob = (np.sqrt(2 * np.pi) * noise.typical_width) ** n_axes
    room = prior.support.sum() * prior.spacing.prod() / blob
    return 4 + int(len(prior.groups) * room / 60), 2 + int(room / 30), 2 + int(room / 60)


def _current_draw(sampler: Sampler) -> Draws:
    parameters, signs, instances = sampler.export()
    return Draws(
        counts=np.array([len(signs)]),
        overlap=np.array([sampler.canvas.overlap]),
        log_likelihood=np.array([sampler.canvas.log_likelihood()]),
        backgrounds=sampler.canvas.backgrounds[np.newaxis],
        parameters=parameters,
        signs=signs,
        instances=instances.astype(np.float32),
    )
