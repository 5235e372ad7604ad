"""Run the sampler: a short pilot that settles the noise, and then each chain."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs._sampler import Sampler
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.noise import Noise, first_guess
from boldscout.models.blobs.peaks import State, birth_sites, starting_state
from boldscout.models.blobs.priors import Prior, make_prior
from boldscout.models.parallel import checkpoint

#: The sweeps of each stage of the pilot, and the most blobs that it may have.
_PILOT = ((60, 8), (20, 8), (20, 12), (20, 12), (20, 16))
_SETTLING_SWEEPS = 200
_FIRST_OVERLAP = 0.5
_MOST_KEPT = 250


@dataclass(frozen=True, eq=False)
class Chain:
    """What `ActivationBlobs.run_chain` returns."""

    noise: Noise
    draws: Draws
    tally: Integers  #: (moves, 2): how often each was refused and accepted


def prior_for(values: Floats, noise: Noise, groups: Integers, random_effects: bool) -> Prior:
    support = np.asarray(np.isfinite(values).any(axis=0))
    return make_prior(support, noise.spacing, noise.typical_width, groups, random_effects)


def estimate_noise(
    volumes: Floats, spacing: Floats, groups: Integers, generator: np.random.Generator
) -> Noise:
    """Stochastic EM, from noise that is too little rather than too much.

    From the other side, blobs that fill a small image would pass for smooth noise and stay so.
    Only a few blobs are allowed, or in real maps each would calm the residuals and make way for
    the next. The pilot always has random effects, so that models without them share its noise.
    """
    noise = first_guess(volumes, spacing)
    values = noise.standardise(volumes)
    prior = prior_for(values, noise, groups, random_effects=True)
    state, overlap = None, _FIRST_OVERLAP
    for stage, (sweeps, capacity) in enumerate(_PILOT):
        checkpoint()
        prior = replace(prior, capacity=capacity)
        state = state or starting_state(values, noise, prior, generator)
        # The first guess may be too high to keep even clear blobs, so none dies under it.
        sampler = make_sampler(values, noise, prior, state, overlap, generator, jumps=stage > 0)
        sampler.sweep(sweeps, settling=stage == 0)
        overlap, backgrounds = sampler.canvas.overlap, sampler.canvas.backgrounds
        state = (*sampler.export(), backgrounds)
        residuals = values - sampler.canvas.surfaces - backgrounds.reshape(-1, 1, 1, 1)
        noise = noise.refitted(values, residuals, generator)
    return noise


def run_chain(
    values: Floats,
    noise: Noise,
    prior: Prior,
    sweeps: range,
    generator: np.random.Generator,
    advance: Callable[[int], None],
) -> Chain:
    """Start at the images' peaks, and keep evenly spaced states from among `sweeps`.

    No blob is born until the first ones have settled. Otherwise their misfit is patched with
    more blobs, which take long to undo.
    """
    state = starting_state(values, noise, prior, generator)
    sampler = make_sampler(values, noise, prior, state, _FIRST_OVERLAP, generator)
    interval, settling = -(-len(sweeps) // _MOST_KEPT), min(sweeps.start // 2, _SETTLING_SWEEPS)
    kept, done = [], 0
    for stop in range(sweeps.stop, 0, -interval)[::-1]:
        checkpoint()
        sampler.sweep(stop - done, settling=stop <= settling)
        advance(stop - done)
        done = stop
        if done > sweeps.start:
            kept.append(_current_draw(sampler))
    return Chain(noise, Draws.join(kept), sampler.tally)


def attempts(prior: Prior) -> tuple[int, int, int]:
    """Jumps per sweep, in proportion to how many typical blobs the images have room for."""
    room = prior.room
    return 4 + int(len(prior.groups) * room / 60), 2 + int(room / 30), 2 + int(room / 60)


def make_sampler(
    values: Floats,
    noise: Noise,
    prior: Prior,
    state: State,
    overlap: float,
    generator: np.random.Generator,
    jumps: bool = True,
) -> Sampler:
    canvas, sites = noise.canvas(values), birth_sites(values, noise)
    canvas.overlap = overlap
    sampler = Sampler(canvas, prior, sites, attempts(prior) if jumps else (0, 0, 0), generator)
    sampler.restore(*state)
    return sampler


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
