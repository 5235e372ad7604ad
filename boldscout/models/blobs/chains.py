"""Run the sampler: a pilot that fits the noise and finds a mode, and chains that start there."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs._sampler import Sampler
from boldscout.models.blobs.draws import Draws, kept_sweeps
from boldscout.models.blobs.images import Maps
from boldscout.models.blobs.noise import Noise, initial_noise
from boldscout.models.blobs.peaks import birth_weights, starting_state
from boldscout.models.blobs.posterior import Advance
from boldscout.models.blobs.priors import Prior, make_prior
from boldscout.models.parallel import checkpoint

#: The sweeps of each stage of the noise's fit, and the most blobs that it may have.
_NOISE_STAGES = ((60, 8), (20, 8), (20, 12), (20, 12), (20, 16))
#: A single image may have this many times more, since no other image shows what is signal.
_SINGLE_IMAGE_FACTOR = 4
#: The search for a mode begins with so many sweeps in which no blob dies or merges.
_SHAPING_SWEEPS = 15
#: It goes on with this share of its sweeps in which no blob is born.
_WARM_UP_SHARE = 0.3
#: For each jump in a sweep, the brain has the volume of this many typical blobs: for births in a
#: given image, for births in several, and for splits.
_VOLUME_PER_JUMP = (120, 60, 120)


@dataclass(frozen=True, eq=False)
class Chain:
    """What `ActivationBlobs.run_chain` returns."""

    noise: Noise
    draws: Draws
    move_counts: Integers  #: (moves, 2): how often each was refused and accepted
    interval: int  #: sweeps from one draw to the next


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior to sample: standardised images, their noise and the prior."""

    values: Floats
    noise: Noise
    prior: Prior

    @classmethod
    def of(cls, maps: Maps, noise: Noise, random_effects: bool) -> Self:
        values = noise.standardise(maps.volumes)
        support = np.asarray(np.isfinite(values).any(axis=0))
        prior = make_prior(support, noise.spacing, noise.typical_width, maps.groups, random_effects)
        return cls(values, noise, prior)

    def sampler(self, start: Draws, generator: np.random.Generator, jumps: bool = True) -> Sampler:
        """A sampler in the state of the last of these draws."""
        likelihood, rows = self.noise.likelihood(self.values), start.rows()[-1]
        likelihood.overlap = start.overlap[-1]
        weights = birth_weights(self.values, self.noise)
        attempts = jump_attempts(self.prior) if jumps else (0, 0, 0)
        sampler = Sampler(likelihood, self.prior, weights, attempts, generator)
        blobs = start.parameters[rows], start.signs[rows], start.instances[rows]
        sampler.restore(*blobs, start.backgrounds[-1])
        return sampler


def estimate_noise(maps: Maps, generator: np.random.Generator) -> Noise:
    """Stochastic EM, from noise that is too little rather than too much.

    From the other side, blobs that fill a small image would pass for smooth noise and stay so.
    Only a few blobs are allowed, or in real maps each would shrink the residuals and make way for
    the next. The fit always has random effects, so that models without them share its noise.
    """
    noise, null = initial_noise(maps)
    target, state = Target.of(maps, noise, random_effects=True), None
    factor = _SINGLE_IMAGE_FACTOR if len(maps.volumes) == 1 else 1
    for stage, (sweeps, capacity) in enumerate(_NOISE_STAGES):
        checkpoint()
        target = Target(target.values, noise, replace(target.prior, capacity=factor * capacity))
        if state is None:
            state = starting_state(target.values, noise, target.prior, generator)
        # The initial noise may be too high to keep even clear blobs, so none dies under it.
        sampler = target.sampler(state, generator, jumps=stage > 0)
        sampler.sweep(sweeps, warm_up=stage == 0)
        state = current_draw(sampler)
        fitted = sampler.likelihood.surfaces + state.backgrounds.reshape(-1, 1, 1, 1)
        noise = noise.refitted(target.values, target.values - fitted, null, generator)
    return noise


def find_mode(target: Target, sweeps: int, generator: np.random.Generator) -> Draws:
    """One state of high probability, reached from a blob at each of the images' peaks.

    None dies before it has had a chance to fit its peak, and none is born until the first ones have
    found their shapes. Otherwise their misfit is patched with more blobs, which take long to undo.
    """
    start = starting_state(target.values, target.noise, target.prior, generator)
    shaping = target.sampler(start, generator, jumps=False)
    shaping.sweep(_SHAPING_SWEEPS, warm_up=True)
    sampler = target.sampler(current_draw(shaping), generator)
    for sweep in range(sweeps):
        checkpoint()
        sampler.sweep(warm_up=sweep < _WARM_UP_SHARE * sweeps)
    return current_draw(sampler)


def run_chain(
    target: Target, start: Draws, sweeps: range, generator: np.random.Generator, advance: Advance
) -> Chain:
    """Keep evenly spaced states from among `sweeps`."""
    return _sample(target, start, kept_sweeps(sweeps), generator, advance)


def extend_chain(
    target: Target, chain: Chain, sweeps: int, generator: np.random.Generator, advance: Advance
) -> Chain:
    """Run on for more sweeps, and keep half as many of all states as before."""
    stops = range(sweeps, 0, -2 * chain.interval)[::-1]
    more = _sample(target, chain.draws, stops, generator, advance)
    draws = Draws.join([chain.draws.take(np.arange(len(chain.draws))[::-2][::-1]), more.draws])
    return replace(more, draws=draws, move_counts=chain.move_counts + more.move_counts)


def jump_attempts(prior: Prior) -> tuple[int, int, int]:
    """In each sweep: of births or deaths in one image, of those in several, and of splits."""
    single, shared, splits = prior.volume_in_blobs / np.array(_VOLUME_PER_JUMP)
    return 4 + int(len(prior.groups) * single), 2 + int(shared), 2 + int(splits)


def current_draw(sampler: Sampler) -> Draws:
    parameters, signs, instances = sampler.export()
    return Draws(
        counts=np.array([len(signs)]),
        overlap=np.array([sampler.likelihood.overlap]),
        log_likelihood=np.array([sampler.likelihood.log_likelihood()]),
        backgrounds=sampler.likelihood.backgrounds[np.newaxis],
        parameters=parameters,
        signs=signs,
        instances=instances.astype(np.float32),
    )


def _sample(
    target: Target, start: Draws, stops: range, generator: np.random.Generator, advance: Advance
) -> Chain:
    sampler, kept = target.sampler(start, generator), []
    for sweep in range(1, stops[-1] + 1):
        checkpoint()
        sampler.sweep()
        advance(1)
        if sweep in stops:
            kept.append(current_draw(sampler))
    return Chain(target.noise, Draws.join(kept), sampler.move_counts, stops.step)
