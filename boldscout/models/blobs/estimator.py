"""Activation maps as Gaussian bumps that images share."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Floats
from boldscout.blas import serial_blas
from boldscout.errors import InputError, warn
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.models import parallel
from boldscout.models.base import Model
from boldscout.models.blobs import images as checks
from boldscout.models.blobs import inference, posterior, prediction
from boldscout.models.blobs.chains import Chain
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.noise import Noise
from boldscout.models.blobs.posterior import Options, Posterior, mean_where_known, quantiles
from boldscout.models.blobs.priors import Prior
from boldscout.models.blobs.published import inference as paper_inference
from boldscout.models.blobs.published import prediction as paper_prediction
from boldscout.models.blobs.published.inference import PaperChain
from boldscout.models.blobs.published.model import PaperPrior
from boldscout.models.blobs.selection import MIN_EXISTENCE, convergence
from boldscout.models.checks import check_count
from boldscout.models.diagnostics import R_HAT_LIMIT


class ActivationBlobs(Model):
    """Find the blobs of activation in a set of maps, and how they vary between maps and groups.

    A blob is height · exp(-½ dᵀ covariance⁻¹ d) at a distance d from its centre. The most frequent
    blobs come first. Estimates are posterior medians. Positions are grid indices, and heights are
    in the images' units, above each image's background (or above zero, with `published`).

    Parameters
    ----------
    random_effects : bool
        Whether a blob's height and position vary between images and between groups.
    n_iter, burn_in : int
        The sweeps of each chain at first, and how many of them are discarded.
    n_chains : int
        Chains, which run in parallel.
    voxel_size : sequence of float, optional
        The edges of a voxel in mm, since the prior on a blob's width is in mm. By default, 2 mm.
    max_iter : int, optional
        While the chains disagree on a blob, their length is doubled, up to this many sweeps. By
        default, from 4 times `n_iter` (for twenty blobs or fewer) down to twice it (for forty).
    min_existence : float
        A blob is reported if its posterior probability is at least this in the median chain.
        From 0.5 to 1.
    published : bool
        Fit the paper's mixture of experts, with its priors, for `n_iter` sweeps: the Dirichlet
        process for one image, and else the hierarchical process, with or without random effects.
        It has only positive blobs, and uses neither standard errors nor null maps.
    random_state : int or Generator
        The seed.
    n_jobs : int, optional
        Threads. By default, all CPUs.
    verbose : bool, optional
        Whether to show progress. By default, on a terminal.

    Attributes
    ----------
    n_blobs_ : int
        How many blobs are reported.
    centers_, heights_, covariances_ : arrays
        Of shapes (blobs, axes), (blobs,) and (blobs, axes, axes).
    extents_ : array of shape (blobs,)
        The number of voxels above half of a blob's height.
    occurrence_, existence_ : arrays of shape (blobs,)
        The share of images that have each blob, and the posterior probability that it exists.
    height_variance_, position_variance_ : arrays of shape (blobs, 2)
        Between groups and between the images of a group; 0 for a level that the model lacks. That
        of position is along any one axis, in squared voxels (the geometric mean of their edges).
    presence_, image_heights_, image_centers_, image_covariances_ : arrays of (images, blobs, ...)
        The probability that an image has a blob, and its mean height, centre and covariance there.
        Only with `published` do the covariances differ between images.
    activation_probability_ : array of shape (images, *grid)
        That a voxel lies in a blob, of either sign.
    fitted_, backgrounds_ : arrays of shapes (images, *grid) and (images,)
        The posterior mean is their sum.
    groups_ : array or None
        The groups' names.
    samples_ : dict of arrays of shape (draws, blobs, ...)
        The posterior's draws by quantity; see `interval`.
    r_hat_, ess_, converged_ : arrays of shape (blobs,)
        The worst R-hat and effective sample size of each blob's height and coordinates, and
        whether that R-hat is at most 1.1.
    n_iter_ : int
        The sweeps that each chain ran.
    traces_ : dict of arrays of shape (chains, draws)
        The log-likelihood and the number of blobs, with those too improbable to report.
    acceptance_ : dict
        The share of each move's proposals that were accepted.
    noise_fwhm_ : array of shape (axes,)
        The smoothness of the noise, in voxels.

    References
    ----------
    Kim S, Smyth P, Stern H (2010). A Bayesian mixture approach to modeling spatial activation
    patterns in multi-site fMRI data. IEEE Transactions on Medical Imaging.

    Examples
    --------
    >>> from boldscout.simulate.blobs import simulate_blobs
    >>> images = simulate_blobs(height=3, noise_variance=0.2).images
    >>> model = ActivationBlobs(n_iter=200, burn_in=100, n_chains=1, max_iter=200).fit(images)
    >>> model.occurrence_.round(1)
    array([1. , 0.7, 0.6])
    """

    analysis = "blobs"
    _noise: Noise
    _prior: Prior
    _draws: Draws
    _paper_prior: PaperPrior
    _templates: list[paper_prediction.Template]

    def __init__(
        self,
        random_effects: bool = True,
        n_iter: int = 4000,
        burn_in: int = 1000,
        *,
        n_chains: int = 4,
        voxel_size: Sequence[float] | None = None,
        max_iter: int | None = None,
        min_existence: float = MIN_EXISTENCE,
        published: bool = False,
        random_state: parallel.Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
    ) -> None:
        self.random_effects = random_effects
        self.n_iter = n_iter
        self.burn_in = burn_in
        self.n_chains = n_chains
        self.voxel_size = voxel_size
        self.max_iter = max_iter
        self.min_existence = min_existence
        self.published = published
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        images: Any,
        groups: Any = None,
        *,
        chains: Sequence[Chain] | Sequence[PaperChain] | None = None,
        standard_errors: Any = None,
        null_maps: Any = None,
    ) -> Self:
        """Fit the model to a set of maps.

        Parameters
        ----------
        images : array of shape (n, *grid)
            2-D or 3-D maps, with NaN outside the brain.
        groups : array of shape (n,), optional
            Each image's site, subject or session.
        chains : sequence, optional
            The results of `run_chain` for indices 0, 1, ..., in place of their first `n_iter`
            sweeps here.
        standard_errors : array of the images' shape, optional
            From the GLM, such as effect / t. Without them, the noise is estimated from the images,
            which for a single effect map takes vessels and edges for blobs.
        null_maps : array of shape (m, *grid), optional
            t maps of made-up regressors in the GLM's residuals, which show how smooth the noise
            is. They need `standard_errors`.

        Returns
        -------
        self
        """
        options = self._options()
        maps = checks.check_maps(images, groups, self.voxel_size, standard_errors, null_maps)
        pilot, summary, *streams = parallel.random_streams(self.random_state, 2 + self.n_chains)
        with serial_blas():
            if chains is None:
                run = self._inference.chain_runner(maps, options, pilot)
                with parallel.progress("Blobs", len(streams) * self.n_iter, self.verbose) as step:
                    chains = parallel.map_in_threads(lambda s: run(s, step), streams, self.n_jobs)
            else:
                self._check_chains(chains, len(maps.volumes))
            found = self._inference.posterior_of(maps, chains, options, summary)
            self._summarise(found, maps, len(chains))
        return self

    def run_chain(
        self,
        images: Any,
        groups: Any = None,
        index: int = 0,
        *,
        standard_errors: Any = None,
        null_maps: Any = None,
    ) -> Chain | PaperChain:
        """The first `n_iter` sweeps of one of the chains that `fit` runs, as a job of its own."""
        options = self._options()
        check_count("index", index, least=0)
        maps = checks.check_maps(images, groups, self.voxel_size, standard_errors, null_maps)
        pilot, *_, stream = parallel.random_streams(self.random_state, 3 + index)
        with serial_blas():
            run = self._inference.chain_runner(maps, options, pilot)
            chain: Chain | PaperChain = run(stream, lambda sweeps: None)
        return chain

    def interval(self, quantity: str, level: float = 0.95) -> Floats:
        """(blobs, ..., 2): the central credible interval of one of the keys of `samples_`."""
        check_is_fitted(self)
        if quantity not in self.samples_:
            raise InputError(f"{quantity!r} is not one of {', '.join(self.samples_)}.")
        if not 0 <= level <= 1:
            raise InputError(f"level is {level}. Give a probability, such as 0.95.")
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
            center = self.image_centers_[chosen[at], blob]
            covariance = self.image_covariances_[chosen[at], blob]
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
        volumes, codes = checks.as_volumes(stack), self._known_groups(groups, len(stack))
        streams = parallel.random_streams(self.random_state, len(stack))

        def score(at: int) -> float:
            if self.published:
                return paper_prediction.log_predictive(
                    volumes[at], self._templates, self._paper_prior, codes[at], streams[at]
                )
            values = self._noise.standardise(volumes[[at]])
            likelihood = self._noise.of_new_image(values).likelihood(values)
            return prediction.log_predictive(
                likelihood, self._draws, self._prior, codes[at], streams[at]
            )

        return np.array(parallel.map_in_threads(score, range(len(stack)), self.n_jobs))

    def score(self, images: Any, groups: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(images, groups).mean())

    @property
    def _inference(self) -> ModuleType:
        return paper_inference if self.published else inference

    def _options(self) -> Options:
        for name, least in (("n_iter", 1), ("burn_in", 0), ("n_chains", 1)):
            check_count(name, getattr(self, name), least=least)
        if self.burn_in >= self.n_iter:
            raise InputError(
                f"n_iter ({self.n_iter}) includes burn_in ({self.burn_in}), so no sweep would be "
                "kept. Raise n_iter or lower burn_in."
            )
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter, least=self.n_iter)
        if not 0.5 <= self.min_existence <= 1:
            raise InputError(f"min_existence is {self.min_existence}. Give a number from 0.5 to 1.")
        sweeps = range(self.burn_in, self.n_iter)
        return Options(
            self.random_effects,
            sweeps,
            self.max_iter,
            self.min_existence,
            self.n_jobs,
            self.verbose,
        )

    def _check_chains(self, chains: Sequence[Any], n_images: int) -> None:
        kind = PaperChain if self.published else Chain
        sizes = {c.draws.backgrounds.shape[1] if isinstance(c, kind) else None for c in chains}
        if sizes != {n_images}:
            raise InputError("chains must be results of run_chain for the same model and images.")

    def _known_groups(self, groups: Any, n_images: int) -> list[int]:
        names, codes = checks.group_codes(groups, n_images)
        if self.groups_ is None or names is None:
            return [0 if self.groups_ is None else -1] * n_images
        known = {name: at for at, name in enumerate(self.groups_.tolist())}
        return [known.get(name, -1) for name in names[codes].tolist()]

    def _summarise(self, found: Posterior, maps: checks.Maps, n_chains: int) -> None:
        draws, shape = found.draws, (len(maps.volumes), *maps.grid)
        if draws.counts.max() >= found.capacity:
            warn(f"The sampler reached its limit of {found.capacity} blobs. Use a mask.")
        for name, value in found.for_prediction.items():
            setattr(self, name, value)
        self.groups_, self.n_iter_ = maps.group_names, found.n_iter
        self.noise_fwhm_ = FWHM_PER_SIGMA * found.coordinates.to_indices @ found.noise_smoothness
        self.activation_probability_ = found.activation_probability.reshape(shape)
        self.fitted_, self.backgrounds_ = found.fitted.reshape(shape), found.backgrounds
        self.traces_ = {
            "log_likelihood": draws.log_likelihood.reshape(n_chains, -1),
            "n_blobs": draws.counts.reshape(n_chains, -1),
        }
        self.acceptance_ = {
            move: float(accepted / max(refused + accepted, 1))
            for move, (refused, accepted) in found.move_counts.items()
        }
        self._describe_blobs(found, n_chains)

    def _describe_blobs(self, found: Posterior, n_chains: int) -> None:
        presence, heights, centers = posterior.image_summaries(found)
        strength = np.nansum(presence * np.abs(heights), axis=0)
        order = np.lexsort((-strength, -presence.sum(axis=0).round()))
        matches, self.n_blobs_ = found.matches[:, order], len(order)
        self.presence_, self.image_heights_ = presence[:, order], heights[:, order]
        self.image_centers_ = centers[:, order]
        self.occurrence_ = self.presence_.mean(axis=0)
        self.existence_ = (matches >= 0).mean(axis=0)
        self.samples_ = samples = posterior.blob_samples(found, matches)
        self.centers_ = quantiles(samples["center"], 0.5)
        self.heights_ = quantiles(samples["height"], 0.5)
        self.extents_ = quantiles(samples["extent"], 0.5)
        self.height_variance_ = quantiles(samples["height_variance"], 0.5)
        self.position_variance_ = quantiles(samples["position_variance"], 0.5)
        # Means, since medians taken entry by entry need not make a covariance.
        self.covariances_ = mean_where_known(samples["covariance"])
        self.image_covariances_ = np.repeat([self.covariances_], len(presence), axis=0)
        if "image_covariance" in samples:
            by_blob = mean_where_known(samples.pop("image_covariance"))
            self.image_covariances_ = by_blob.swapaxes(0, 1)
        self.r_hat_, self.ess_ = convergence(found.draws, matches, n_chains)
        self.converged_ = self.r_hat_ <= R_HAT_LIMIT

    def _restore(self, results: dict[str, Any]) -> None:
        """The first release had chains of a fixed length, and one shape for all images."""
        added = {
            "n_iter_": self.n_iter,
            "converged_": results["r_hat_"] <= R_HAT_LIMIT,
            "image_covariances_": np.repeat(
                [results["covariances_"]], len(results["presence_"]), 0
            ),
        }
        super()._restore(added | results)
