"""The public estimator."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Floats
from boldscout.blas import serial_blas
from boldscout.errors import InputError
from boldscout.models.base import Model
from boldscout.models.checks import check_count
from boldscout.models.parallel import Seed, map_in_threads, progress, random_streams
from boldscout.models.sources.alignment import STABLE_PRESENCE, Aligned
from boldscout.models.sources.decoding import find_classes
from boldscout.models.sources.fitting import Fitting, Inference
from boldscout.models.sources.posterior import Level, Posterior
from boldscout.models.sources.published import PublishedInference, PublishedPrior
from boldscout.models.sources.selection import Choice
from boldscout.models.sources.state import Draws
from boldscout.models.sources.subjects import Subject, is_group, matrix, read_subjects

#: Chains run on to this many times `n_iter` while they disagree on the fit, or on single sources.
#: The second is lower because such a source is marked as unstable, and the rest can still be read.
FIT_BUDGET, SOURCE_BUDGET = 8, 4
_CHOICES = {"inference": ("mcmc", "variational"), "noise": ("gaussian", "student")}
_ESTIMATES = ("centers", "widths", "weights")
_INTERVALS = ("center_intervals", "width_intervals", "weight_intervals")


class TopographicSources(Model):
    """Images as a few radial sources whose weights follow a design: images ≈ design · W · F.

    Source k is exp(-|r - center|² / (2 width²)) at the position r. What round sources miss of a
    subject's maps is modelled as a discrepancy at each voxel, so that it needs no further sources.

    Parameters
    ----------
    n_sources : int, "auto" or list of int
        With "auto" or a list, the number that best predicts held-out runs is taken. "auto" then
        keeps room for at most four more than twice as many as stand out from the discrepancy.
    hierarchical : bool
        Whether several subjects' sources scatter about the group's. If not, subjects are fitted
        one by one, and each attribute below is a list over them.
    inference : {"mcmc", "variational"}
    n_iter : int
        Sweeps of each chain; the first half is burn-in. The chains double their length, up to
        `max_iter`, while R-hat is above 1.1 in `r_hat_` or for one of the ten strongest sources.
    n_chains : int
        Each starts from a variational fit with its own random start.
    noise : {"gaussian", "student"}
        Student-t noise discounts outlying values.
    random_state : int, Generator or None
    n_jobs : int or None
        Threads; None means all.
    verbose : bool or None
        Whether to show a progress bar; None means on a terminal.
    max_iter : int or None
        The most sweeps that a chain runs. None means 8 × `n_iter`, or 4 × `n_iter` once the chains
        disagree only on single sources.
    published : bool
        Use the paper's model, priors and Metropolis sampler, for exactly `n_iter` sweeps. Its
        priors suit images that were z-scored within runs. Estimates are the best draw's.
    priors : dict or None
        With `published`, values in place of the paper's: "tau" (the noise precision, 1), "sigma"
        (0.1), "sigma0" (1), "zeta" (0.1), "rho" (1), "kappa" (400) and "nu" (10).

    Attributes
    ----------
    centers_, widths_, weights_ : ndarray
        (sources, dimensions) and (sources,) in the units of `coords`, and (covariates, sources) in
        those of the images. The group's; strongest source first.
    center_intervals_, width_intervals_, weight_intervals_ : ndarray
        90% intervals, on a last axis of 2.
    subject_centers_, subject_widths_, subject_weights_ : ndarray
        The estimates with a first axis of subjects.
    presence_ : ndarray of shape (sources,)
        The posterior probability that each source is there.
    source_r_hat_ : ndarray of shape (sources,)
        The worst R-hat of each source's centre, width and height; NaN without chains.
    stable_ : ndarray of shape (sources,)
        Whether a source is in 90% of the draws, with an R-hat of at most 1.1. Interpret only these.
    maps_, coords_ : ndarray
        (covariates, voxels) the posterior mean maps, at the voxels that anyone has: W · F and, for
        a single subject, the discrepancy.
    n_sources_, n_predictive_sources_ : int
        The number that there was room for, and the number that predicted best or was given.
    n_iter_ : int
        The sweeps that each chain ran.
    held_out_error_ : dict
        The error of each number of sources that was tried, relative to that of none.
    noise_, noise_inflation_, degrees_of_freedom_ : ndarray of shape (subjects,)
        The median voxel's noise deviation, the factor by which correlated noise was discounted,
        and Student's ν (infinite if Gaussian).
    r_hat_, ess_ : dict
        The worst R-hat and effective sample size of each kind of label-free quantity.
    classes_ : ndarray of shape (classes, covariates), or None
        The design row of each class; None for graded covariates.

    References
    ----------
    Gershman, Blei, Pereira and Norman (2011). A topographic latent source model for fMRI data.
    NeuroImage 57, 89-100.

    Examples
    --------
    >>> from boldscout.simulate.sources import simulate_sources
    >>> truth = simulate_sources((16, 16), n_sources=2)
    >>> model = TopographicSources(n_iter=400).fit(*truth.data)
    >>> model.centers_.shape, model.presence_.round(1)
    ((2, 2), array([1., 1.]))
    """

    analysis = "sources"

    def __init__(
        self,
        n_sources: int | str | Sequence[int] = "auto",
        hierarchical: bool = True,
        inference: str = "mcmc",
        n_iter: int = 5000,
        *,
        n_chains: int = 4,
        noise: str = "gaussian",
        random_state: Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
        max_iter: int | None = None,
        published: bool = False,
        priors: Mapping[str, float] | None = None,
    ) -> None:
        self.n_sources = n_sources
        self.hierarchical = hierarchical
        self.inference = inference
        self.n_iter = n_iter
        self.n_chains = n_chains
        self.noise = noise
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.max_iter = max_iter
        self.published = published
        self.priors = priors

    def fit(
        self,
        images: Any,
        design: Any,
        coords: Any,
        runs: Any = None,
        *,
        choices: Sequence[Choice] | None = None,
        chains: Sequence[list[Draws]] | None = None,
    ) -> Self:
        """Fit (images, voxels), (images, covariates) and (voxels, dimensions), or lists of them.

        `runs` labels each image with its run, so that "auto" holds out whole runs. `choices` and
        `chains` take what `choose_n_sources` and `run_chain` returned, in place of that work.
        """
        subjects = read_subjects(images, design, coords, runs)
        self.classes_ = find_classes([subject.design for subject in subjects])
        posteriors, results = [], []
        with serial_blas():
            for index, (fitting, choice) in enumerate(self._fittings(subjects, choices)):
                inference = self._inference(fitting, choice, self.classes_)
                posterior, n_sweeps = self._solve(inference, [c[index] for c in chains or ()])
                posteriors.append(posterior)
                results.append(_attributes(fitting, choice, posterior) | {"n_iter_": n_sweeps})
        self._posteriors = posteriors
        for name, value in results[0].items():
            setattr(self, name, value if len(results) == 1 else [each[name] for each in results])
        return self

    def choose_n_sources(
        self, images: Any, design: Any, coords: Any, runs: Any = None
    ) -> list[Choice]:
        """The first stage of `fit` alone: one choice, or one for each subject fitted apart."""
        with serial_blas():
            return [pair[1] for pair in self._fittings(read_subjects(images, design, coords, runs))]

    def run_chain(
        self,
        images: Any,
        design: Any,
        coords: Any,
        index: int,
        runs: Any = None,
        *,
        choices: Sequence[Choice] | None = None,
    ) -> list[Draws]:
        """The first `n_iter` sweeps of chain `index` alone, as a cluster job would run them."""
        subjects = read_subjects(images, design, coords, runs)
        with serial_blas():
            return [
                self._inference(fitting, choice, None).sample(index, self.n_iter, lambda _: None)
                for fitting, choice in self._fittings(subjects, choices, index + 1)
            ]

    def predict(
        self, design: Any, subject: int | None = None, *, sources_only: bool = False
    ) -> Any:
        """(images, voxels) expected for the group or one subject; a list for a list of designs.

        A subject's prediction includes their discrepancy, unless `sources_only`.
        """
        if is_group(design):
            return [
                self.predict(part, index, sources_only=sources_only)
                for index, part in enumerate(design)
            ]
        level = self._level(subject)[1]
        maps = level.maps
        if sources_only and level.discrepancy is not None:
            maps = maps - level.discrepancy
        return matrix(design, "design", "(images, covariates)", len(maps)) @ maps

    def predict_proba(self, images: Any, subject: int | None = None) -> Any:
        """(images, classes) by the group's or one subject's sources; a list for a list."""
        if is_group(images):
            return [self.predict_proba(part, index) for index, part in enumerate(images)]
        level = self._level(subject)[1]
        if self.classes_ is None:
            raise InputError("The design has graded covariates, so there are no classes to decode.")
        if level.decoder is None:
            raise InputError("The subjects have different voxels. Say whose with subject=.")
        values = matrix(images, "images", "(images, voxels)", len(level.coords))
        return level.decoder.predict_proba(values)

    def contrast_probability(
        self, weights: ArrayLike, subject: int | None = None, threshold: float | None = None
    ) -> Floats:
        """(voxels,) the posterior probability that a weighted sum of the sources' maps is up.

        Above 0.95, the contrast exceeds `threshold` with that probability; below 0.05, it is under
        -`threshold`; where neither is likely, the result is ½. The default threshold is a fifth of
        a voxel's standard error, so that the faint skirts of a source do not count.
        """
        posterior, level = self._level(subject)
        contrast = matrix([weights], "weights", "(covariates,)", len(level.maps))[0]
        if threshold is not None and not threshold >= 0:
            raise InputError(f"threshold is {threshold}. Give a size of effect, 0 or more.")
        return level.contrast_probability(posterior.frame, contrast, threshold)

    def source_probability(
        self, weights: ArrayLike, subject: int | None = None, threshold: float = 0.0
    ) -> Floats:
        """(sources,) the paper's test: how probably each one's contrast exceeds `threshold`.

        It needs `published=True`, where every source is in every draw.
        """
        level = self._level(subject)[1]
        if not self.published:
            raise InputError("Only published=True tests single sources. Use contrast_probability.")
        contrast = matrix([weights], "weights", "(covariates,)", len(level.maps))[0]
        probability: Floats = np.mean(level.weight_draws @ contrast > threshold, axis=0)
        return probability

    def basis_images(self, subject: int | None = None) -> Floats:
        """(sources, voxels) F: each source of the group or of one subject, with a height of 1."""
        posterior, level = self._level(subject)
        positions = map(posterior.frame.inward, (level.centers, level.coords))
        distances = posterior.frame.spacing**2 * cdist(*positions, "sqeuclidean")
        images: Floats = np.exp(-distances / (2 * level.widths[:, None] ** 2))
        return images

    def _level(self, subject: int | None) -> tuple[Posterior, Level]:
        check_is_fitted(self)
        if subject is None and len(self._posteriors) == 1:
            return self._posteriors[0], self._posteriors[0].group
        levels = [(p, level) for p in self._posteriors for level in p.subjects or [p.group]]
        if subject not in range(len(levels)):
            raise InputError(f"subject is {subject}. Give a number from 0 to {len(levels) - 1}.")
        return levels[int(subject or 0)]

    def _fittings(
        self, subjects: list[Subject], choices: Sequence[Choice] | None = None, n_chains: int = 0
    ) -> Iterator[tuple[Fitting, Choice]]:
        self._check_parameters()
        groups = [subjects] if self.hierarchical else [[subject] for subject in subjects]
        for index, group in enumerate(groups):
            streams = random_streams(self.random_state, 1 + max(n_chains, self.n_chains))
            fitting = Fitting(group, streams, self.noise == "student", self.n_jobs)
            yield fitting, choices[index] if choices else fitting.choose(self._candidates())

    def _inference(
        self, fitting: Fitting, choice: Choice, classes: Floats | None
    ) -> Inference | PublishedInference:
        if self.published:
            prior = PublishedPrior.of(self.priors)
            return PublishedInference(
                fitting.subjects, fitting.space, fitting.streams, choice.n_sources, classes, prior
            )
        return Inference(fitting, choice.n_sources, classes, trim=not self._candidates())

    def _solve(
        self, inference: Inference | PublishedInference, chains: Sequence[Any]
    ) -> tuple[Posterior, int]:
        """Also returns the sweeps that each chain ran."""
        if isinstance(inference, Inference) and self.inference == "variational":
            return inference.variational(), 0
        chains = chains or self._each_chain(inference.sample, self.n_chains, self.n_iter)
        if isinstance(inference, PublishedInference):
            return inference.posterior(chains), chains[0].n_sweeps
        while 2 * chains[0].n_sweeps <= self._budget(aligned := inference.summariser.align(chains)):
            run_on = partial(inference.run_on, chains)
            chains = self._each_chain(run_on, len(chains), chains[0].n_sweeps)
        return inference.summariser.of_chains(aligned), chains[0].n_sweeps

    def _budget(self, aligned: Aligned) -> int:
        """The sweeps that each chain may reach; 0 if they need no more."""
        if not aligned.agree_on_fit:
            return self.max_iter or FIT_BUDGET * self.n_iter
        return 0 if aligned.agree_on_sources else self.max_iter or SOURCE_BUDGET * self.n_iter

    def _each_chain(self, run: Callable[..., Draws], n_chains: int, n_sweeps: int) -> list[Any]:
        with progress("Sampling sources", n_chains * n_sweeps, self.verbose) as report:
            return map_in_threads(
                lambda index: run(index, n_sweeps, report), range(n_chains), self.n_jobs
            )

    def _restore(self, results: dict[str, Any]) -> None:
        """The first release judged no single source, so there presence alone makes one stable."""
        super()._restore(results)
        if "stable_" in results:
            return
        presences = [posterior.presence for posterior in self._posteriors]
        missing: dict[str, list[Any]] = {
            "stable_": [presence >= STABLE_PRESENCE for presence in presences],
            "source_r_hat_": [np.full(len(presence), np.nan) for presence in presences],
            "n_predictive_sources_": list(map(len, presences)),
            "n_iter_": [self.n_iter * (self.inference == "mcmc")] * len(presences),
        }
        for name, values in missing.items():
            setattr(self, name, values if len(values) > 1 else values[0])

    def _candidates(self) -> list[Any]:
        if isinstance(self.n_sources, str) and self.n_sources == "auto":
            return []
        return list(dict.fromkeys(np.ravel(self.n_sources).tolist()))

    def _check_parameters(self) -> None:
        check_count("n_iter", self.n_iter)
        check_count("n_chains", self.n_chains)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter, least=self.n_iter)
        if isinstance(self.n_sources, str) and self.n_sources != "auto":
            raise InputError(f'n_sources is {self.n_sources!r}. Give a whole number, or "auto".')
        for count in self._candidates():
            check_count("n_sources", count)
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                listed = " or ".join(map(repr, choices))
                raise InputError(f"{name} is {getattr(self, name)!r}. Give {listed}.")
            if self.published and getattr(self, name) != choices[0]:
                raise InputError(f"The published model has {name}={choices[0]!r}. Leave it so.")
        if self.priors and not self.published:
            raise InputError("priors are those of the published model. Add published=True.")
        PublishedPrior.of(self.priors)


def _attributes(fitting: Fitting, choice: Choice, posterior: Posterior) -> dict[str, Any]:
    group, subjects = posterior.group, posterior.subjects or [posterior.group]
    return {
        **{
            f"{name}_": getattr(group, name)
            for name in (*_ESTIMATES, *_INTERVALS, "maps", "coords")
        },
        **{
            f"subject_{n}_": np.array([getattr(level, n) for level in subjects]) for n in _ESTIMATES
        },
        "presence_": posterior.presence,
        "source_r_hat_": posterior.source_r_hat,
        "stable_": posterior.stable,
        "n_sources_": len(posterior.presence),
        "n_predictive_sources_": choice.n_sources,
        "held_out_error_": choice.errors,
        "noise_": posterior.noise,
        "noise_inflation_": posterior.inflation,
        "degrees_of_freedom_": fitting.degrees_of_freedom,
        "r_hat_": {name: r_hat for name, (r_hat, _) in posterior.diagnostics.items()},
        "ess_": {name: size for name, (_, size) in posterior.diagnostics.items()},
    }
