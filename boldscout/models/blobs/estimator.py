"""Activation maps as Gaussian bumps that images share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Array, Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError, warn
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.models import parallel
from boldscout.models.base import Model
from boldscout.models.blobs import chains as sampling
from boldscout.models.blobs import images as checks
from boldscout.models.blobs import posterior
from boldscout.models.blobs._sampler import MOVES
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.noise import Noise
from boldscout.models.blobs.posterior import quantiles
from boldscout.models.blobs.prediction import log_predictive
from boldscout.models.blobs.priors import Prior
from boldscout.models.blobs.relabelling import match_draws
from boldscout.models.checks import check_count
from boldscout.models.diagnostics import effective_sample_size, r_hat

_PREDICTIVE_DRAWS = 40


@dataclass(frozen=True, eq=False)
class _Data:
    grid: tuple[int, ...]
    volumes: Floats
    spacing: Floats
    group_names: Array | None
    groups: Integers


class ActivationBlobs(Model):
    """Find the blobs of activation in a set of maps, and how they vary between maps and groups.

    A blob is height · exp(-½ dᵀ covariance⁻¹ d) at a distance d from its centre. Blobs that at
    least half of the posterior's draws have are reported, the most frequent first. Estimates are
    posterior medians. Positions are grid indices, and heights are in the images' units above each
    image's background.

    Parameters
    ----------
    random_effects : whether a blob's height and position vary between images and between groups.
    n_iter : sweeps of each chain, of which the first `burn_in` are discarded.
    n_chains : independent chains, which run in parallel.
    voxel_size : the edges of a voxel, in any unit, if they differ.

    Attributes
    ----------
    centers_, heights_, covariances_ : (blobs, axes), (blobs,) and (blobs, axes, axes).
    extents_ : the number of voxels above half of a blob's height.
    occurrence_ : the share of images that have each blob.
    existence_ : the posterior probability that each blob exists.
    height_variance_, position_variance_ : (blobs, 2), between groups and between the images of a
        group; 0 for a level that the model lacks. That of position is along any one axis, in
        squared voxels (the geometric mean of their edges).
    presence_, image_heights_, image_centers_ : (images, blobs, ...): the probability that an image
        has a blob, and the blob's mean height and centre there.
    activation_probability_ : (images, *grid): that a voxel lies in a blob, of either sign.
    fitted_, backgrounds_ : (images, *grid) and (images,); the posterior mean is their sum.
    groups_ : the groups' names, or None.
    samples_ : the posterior's draws by quantity, (draws, blobs, ...); see `interval`.
    r_hat_, ess_ : (blobs,): the worst of each blob's height and coordinates.
    traces_, acceptance_ : (chains, draws) of the log-likelihood and the number of blobs; the
        share of each move's proposals that were accepted.
    noise_fwhm_ : (axes,): the smoothness of the noise, in voxels.
    """

    analysis = "blobs"

    def __init__(
        self,
        random_effects: bool = True,
        n_iter: int = 4000,
        burn_in: int = 1000,
        *,
        n_chains: int = 4,
        voxel_size: Sequence[float] | None = None,
        random_state: parallel.Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
    ) -> None:
        self.random_effects = random_effects
        self.n_iter = n_iter
        self.burn_in = burn_in
        self.n_chains = n_chains
        self.voxel_size = voxel_size
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self, images: Any, groups: Any = None, *, chains: Sequence[sampling.Chain] | None = None
    ) -> Self:
        """Fit (n, *grid) maps, 2-D or 3-D, with NaN outside the brain.

        `groups` gives each image's site, subject or session. `chains` takes the results of
        `run_chain` for indices 0, 1, ..., in place of running them here.
        """
        data = self._checked(images, groups)
        pilot, summary, *streams = parallel.random_streams(self.random_state, 2 + self.n_chains)
        if chains is None:
            sample = self._sampler(data, pilot)
            with parallel.progress("Blobs", self.n_chains * self.n_iter, self.verbose) as advance:
                chains = parallel.map_in_threads(lambda s: sample(s, advance), streams, self.n_jobs)
        elif {chain.draws.backgrounds.shape[1] for chain in chains} != {len(data.volumes)}:
            raise InputError("chains must be results of run_chain for the same images.")
        with serial_blas():
            self._summarise(data, chains, summary)
        return self

    def run_chain(self, images: Any, groups: Any = None, index: int = 0) -> sampling.Chain:
        """One of the chains that `fit` would run, as a job of its own."""
        data = self._checked(images, groups)
        pilot, *_, stream = parallel.random_streams(self.random_state, 3 + index)
        return self._sampler(data, pilot)(stream, lambda sweeps: None)

    def interval(self, quantity: str, level: float = 0.95) -> Floats:
        """(blobs, ..., 2): the central credible interval of one of the keys of `samples_`."""
        check_is_fitted(self)
        if quantity not in self.samples_:
            raise InputError(f"{quantity!r} is not one of {', '.join(self.samples_)}.")
        return np.moveaxis(
            quantiles(self.samples_[quantity], (1 + np.r_[-level, level]) / 2), 0, -1
        )

    def group_difference(self, first: Any, second: Any) -> dict[str, Floats]:
        """Draws (draws, blobs, ...) of `first` less `second` in height, center and occurrence.

        Height and centre are NaN in the draws in which either group lacks the blob.
        """
        check_is_fitted(self)
        names = [] if self.groups_ is None else self.groups_.tolist()
        if first not in names or second not in names:
            raise InputError(f"The groups are {names}, not {first!r} and {second!r}.")
        return {
            name: self.samples_[f"group_{name}"][:, :, names.index(first)]
            - self.samples_[f"group_{name}"][:, :, names.index(second)]
            for name in ("height", "center", "occurrence")
        }

    def blob_maps(self, images: Sequence[int] | None = None) -> Floats:
        """(blobs, *grid): how often a voxel lies in each blob, in these fitted images or all."""
        check_is_fitted(self)
        chosen = np.arange(len(self.presence_)) if images is None else np.asarray(images)
        maps = np.zeros((self.n_blobs_, *self.fitted_.shape[1:]), dtype=np.float32)
        for at, blob in np.argwhere(self.presence_[chosen] > 0):
            center, covariance = self.image_centers_[chosen[at], blob], self.covariances_[blob]
            share = self.presence_[chosen[at], blob] / len(chosen)
            maps[blob] += share * posterior.blob_map(maps.shape[1:], center, covariance)
        return maps

    def score_samples(self, images: Any, groups: Any = None) -> Floats:
        """The log predictive probability of each new image, less that of noise alone.

        An image whose group is not given, or was not in the fit, counts as from a new group.
        """
        check_is_fitted(self)
        stack = checks.as_stack(images)
        if stack.shape[1:] != self.fitted_.shape[1:]:
            raise InputError(
                f"The images have the grid {stack.shape[1:]}, and the model "
                f"{self.fitted_.shape[1:]}. Resample them to the model's grid."
            )
        values = self._noise.standardise(checks.as_volumes(stack))
        levels = self._noise.levels_of(values)
        codes = self._known_groups(groups, len(stack))
        streams = parallel.random_streams(self.random_state, len(stack))

        def score(at: int) -> float:
            canvas = self._noise.canvas(values[[at]], levels[[at]])
            return log_predictive(canvas, self._draws, self._prior, codes[at], streams[at])

        return np.array(parallel.map_in_threads(score, range(len(stack)), self.n_jobs))

    def score(self, images: Any, groups: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(images, groups).mean())

    def _checked(self, images: Any, groups: Any) -> _Data:
        for name, least in (("n_iter", 1), ("burn_in", 0), ("n_chains", 1)):
            check_count(name, getattr(self, name), least=least)
        if self.burn_in >= self.n_iter:
            raise InputError(
                f"n_iter ({self.n_iter}) includes burn_in ({self.burn_in}), so no sweep would be "
                "kept. Raise n_iter or lower burn_in."
            )
        stack = checks.as_stack(images)
        names, codes = checks.group_codes(groups, len(stack))
        grid = stack.shape[1:]
        spacing = checks.voxel_spacing(self.voxel_size, grid)
        names = names if codes.max() > 0 else None
        return _Data(grid, checks.as_volumes(stack), spacing, names, codes)

    def _sampler(
        self, data: _Data, pilot: np.random.Generator
    ) -> Callable[[np.random.Generator, Callable[[int], None]], sampling.Chain]:
        with serial_blas():
            noise = sampling.estimate_noise(data.volumes, data.spacing, data.groups, pilot)
        values = noise.standardise(data.volumes)
        prior = sampling.prior_for(values, noise, data.groups, self.random_effects)
        sweeps = range(self.burn_in, self.n_iter)
        return lambda stream, advance: sampling.run_chain(
            values, noise, prior, sweeps, stream, advance
        )

    def _known_groups(self, groups: Any, n_images: int) -> list[int]:
        names, codes = checks.group_codes(groups, n_images)
        if self.groups_ is None or names is None:
            return [0 if self.groups_ is None else -1] * n_images
        known = {name: at for at, name in enumerate(self.groups_.tolist())}
        return [known.get(name, -1) for name in names[codes].tolist()]

    def _summarise(
        self, data: _Data, chains: Sequence[sampling.Chain], generator: np.random.Generator
    ) -> None:
        self._noise: Noise = chains[0].noise
        values = self._noise.standardise(data.volumes)
        self._prior: Prior = sampling.prior_for(
            values, self._noise, data.groups, self.random_effects
        )
        draws = Draws.join([chain.draws for chain in chains])
        if draws.counts.max() >= self._prior.capacity:
            warn(f"The sampler reached its limit of {self._prior.capacity} blobs. Use a mask.")
        self._draws = draws.thinned(_PREDICTIVE_DRAWS)
        self.groups_ = data.group_names
        frame = posterior.Frame(data.grid, data.spacing, self._noise.unit)
        self.noise_fwhm_ = FWHM_PER_SIGMA * frame.to_indices @ self._noise.smoothness
        self._describe_blobs(draws, frame, generator)
        self._paint_maps(draws, data, frame)
        self._diagnose(chains)

    def _describe_blobs(
        self, draws: Draws, frame: posterior.Frame, generator: np.random.Generator
    ) -> None:
        matches = match_draws(draws)
        presence, heights, centers = posterior.image_summaries(draws, matches, frame)
        strength = np.nansum(presence * np.abs(heights), axis=0)
        order = np.lexsort((-strength, -presence.sum(axis=0).round()))
        self.presence_, self.image_heights_ = presence[:, order], heights[:, order]
        self.image_centers_ = centers[:, order]
        self.occurrence_ = self.presence_.mean(axis=0)
        self.existence_ = (matches[:, order] >= 0).mean(axis=0)
        samples = posterior.blob_samples(draws, matches[:, order], self._prior, frame, generator)
        self.samples_ = samples
        self.centers_ = quantiles(samples["center"], 0.5)
        self.heights_ = quantiles(samples["height"], 0.5)
        self.extents_ = quantiles(samples["extent"], 0.5)
        self.height_variance_ = quantiles(samples["height_variance"], 0.5)
        self.position_variance_ = quantiles(samples["position_variance"], 0.5)
        # A mean, since medians taken entry by entry need not make a covariance.
        self.covariances_ = np.nanmean(samples["covariance"], axis=0)
        self.n_blobs_ = len(order)

    def _paint_maps(self, draws: Draws, data: _Data, frame: posterior.Frame) -> None:
        def paint(image: int) -> Floats:
            maps = posterior.image_maps(draws, image, data.volumes.shape[1:], frame)
            return np.where(np.isnan(data.volumes[image]), 0, maps).reshape(2, *data.grid)

        maps = parallel.map_in_threads(paint, range(len(data.volumes)), self.n_jobs)
        self.activation_probability_, self.fitted_ = np.stack(maps, axis=1)
        self.backgrounds_ = draws.backgrounds.mean(axis=0) * frame.unit
        self.backgrounds_ += self._noise.baselines(data.volumes)

    def _diagnose(self, chains: Sequence[sampling.Chain]) -> None:
        self.traces_ = {
            "log_likelihood": np.array([chain.draws.log_likelihood for chain in chains]),
            "n_blobs": np.array([chain.draws.counts for chain in chains]),
        }
        refused, accepted = np.sum([chain.tally for chain in chains], axis=0).T
        shares = accepted / np.maximum(accepted + refused, 1)
        self.acceptance_ = dict(zip(MOVES, shares.tolist(), strict=True))
        # A draw without the blob counts as one of height zero at its usual place.
        heights, centers = self.samples_["height"], self.samples_["center"]
        values = np.dstack(
            [np.nan_to_num(heights), np.where(np.isnan(centers), self.centers_, centers)]
        )
        values = values.reshape(*self.traces_["n_blobs"].shape, *values.shape[1:])
        self.r_hat_ = np.fmax.reduce(r_hat(values), axis=1)
        self.ess_ = np.fmin.reduce(effective_sample_size(values), axis=1)
