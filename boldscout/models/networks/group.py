"""Networks of a group, and each subject's departure from them."""

from collections.abc import Iterable
from os import PathLike
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError, warn
from boldscout.models import parallel
from boldscout.models.base import Model
from boldscout.models.checks import check_count, warn_of_empty_clusters
from boldscout.models.mixture.em import most_probable
from boldscout.models.networks.calibration import estimate_tempering, fit_base_map
from boldscout.models.networks.connectivity import profile_scores
from boldscout.models.networks.group_pca import embed
from boldscout.models.networks.planted_partition import partition, to_directions
from boldscout.models.networks.recordings import Recordings, opened, standardised_rows
from boldscout.models.networks.subject_maps import (
    SubjectMap,
    held_out_log_likelihoods,
    map_subject,
)

Recording: TypeAlias = ArrayLike | str | PathLike[str]

#: Principal components for each network. One each blurs the small networks; more add noise.
_DIMENSIONS_PER_NETWORK = 2
#: Three numbers are calibrated, on this many voxels in all, of at most this many subjects.
_CALIBRATION_CASES = 10_000
_CALIBRATION_SUBJECTS = 20
#: A subject's prior is the probability map to this power. A lower one lets a map follow the state
#: of one recording, and a higher one leaves only the group's map (see the accuracy benchmark).
PRIOR_WEIGHT = 2


class GroupNetworks(Model):
    """Find the networks of a group, and each subject's own map of them.

    The group's networks are a partition of the connectivity profiles of everyone's joined
    recordings. They give a probability map, which is the prior of a Gaussian mixture of each
    subject's time courses and is in turn updated from the subjects' maps. Subjects are read one at
    a time, so they can stay on disk.

    Parameters
    ----------
    n_components : int
        The number of networks, K.
    n_samples : int, default=2000
        The voxels on which the principal components and the partition are found.
    n_init : int, default=20
        Restarts of the partition.
    max_iter : int, default=10
        The most passes over the subjects, each of which updates the probability map.
    tol : float, default=0.01
        The passes stop when an update would move less than this share of the map's probability.
    random_state : int, Generator, RandomState or None, default=0
        The seed. A whole number gives the same result on any number of threads.
    n_jobs : int or None, default=None
        Threads, each of which holds one subject. None takes every granted CPU.
    verbose : bool or None, default=None
        Whether to show progress. None shows it on a terminal.

    Attributes
    ----------
    group_labels_ : ndarray of shape (voxels,)
        From 0, the largest network first; -1 for a voxel that is constant in everyone.
    group_probabilities_ : ndarray of shape (voxels, networks)
        π, the probability of each network in a new subject; all 0 where the label is -1.
    labels_ : list of ndarray of shape (voxels,)
        Each subject's networks; -1 for a voxel that is constant in that subject.
    probabilities_ : list of ndarray of shape (voxels, networks)
        Their posterior probabilities; all 0 where the label is -1.
    means_ : list of ndarray of shape (networks, time)
        Each subject's mean standardised time course of each network.
    tempering_ : float
        The power of the likelihood: about the share of volumes that count as independent.
    departure_rate_ : float
        The prior chance that a subject's voxel ignores the group's partition.
    resolution_ : float or None
        γ of the partition; None if k-means made it, because every γ lost a network.
    n_iter_ : int
        The passes over the subjects.
    converged_ : bool
        Whether the passes met `tol`.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data.

    Traag, Van Dooren and Nesterov (2011). Narrow scope for resolution-limit-free community
    detection.

    Examples
    --------
    >>> from boldscout import GroupNetworks
    >>> from boldscout.simulate.networks import simulate_networks
    >>> first, truth = simulate_networks(200, 100, 3)
    >>> second, new = (simulate_networks(200, 100, 3, labels=truth, seed=s)[0] for s in (1, 2))
    >>> model = GroupNetworks(3).fit([first, second])
    >>> bool((model.predict(new) == model.group_labels_).mean() > 0.95)
    True
    """

    analysis = "networks"
    group_probabilities_: Floats
    means_: list[Floats]

    def __init__(
        self,
        n_components: int,
        *,
        n_samples: int = 2000,
        n_init: int = 20,
        max_iter: int = 10,
        tol: float = 0.01,
        random_state: parallel.Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
    ) -> None:
        self.n_components = n_components
        self.n_samples = n_samples
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, series: Iterable[Recording], y: None = None) -> Self:
        """Fit to one (voxels, time) array for each subject, all with the same voxels.

        A subject may be a memory map or the path of a .npy file, and `series` any sequence that
        loads a subject when it is indexed. Lengths may differ. A constant voxel counts as missing.
        """
        for name in ("n_samples", "n_init", "max_iter"):
            check_count(name, getattr(self, name))
        check_count("n_components", self.n_components, self.n_samples, "samples (n_samples)")
        recordings = Recordings(series, self.n_jobs)
        (rng,) = parallel.random_streams(self.random_state, 1)
        with serial_blas():
            self._update_map(recordings, self._base_map(recordings, rng))
        order = np.argsort(-self.group_probabilities_.sum(axis=0), kind="stable")
        self.group_probabilities_ = self.group_probabilities_[:, order]
        for probabilities, means in zip(self.probabilities_, self.means_, strict=True):
            probabilities[:], means[:] = probabilities[:, order], means[order]
        self.group_labels_ = most_probable(self.group_probabilities_)
        self.labels_ = [most_probable(probabilities) for probabilities in self.probabilities_]
        warn_of_empty_clusters(self.group_labels_, self.n_components)
        return self

    def predict(self, series: Recording, *, voxels: ArrayLike | None = None) -> Integers:
        """A new subject's labels. The arguments are those of `predict_proba`."""
        return most_probable(self.predict_proba(series, voxels=voxels))

    def predict_proba(self, series: Recording, *, voxels: ArrayLike | None = None) -> Floats:
        """A new subject's (voxels, networks) probabilities, from a recording of any length.

        If its rows are not the group's voxels, `voxels` gives the group's voxel for each row, or
        -1 where there is none. Such a row's prior is the networks' sizes.
        """
        check_is_fitted(self)
        known = self.group_probabilities_
        with opened(series, "series") as array:
            rows = standardised_rows(array, "series", self.n_components)
        indices = np.arange(len(known)) if voxels is None else np.asarray(voxels)
        if indices.shape != (len(rows),):
            raise InputError(
                f"series has {len(rows)} voxels, but {indices.size} are expected. Give one subject "
                "as (voxels, time), with the group's voxels or else with `voxels`."
            )
        if indices.dtype.kind not in "iu" or not -1 <= indices.min() <= indices.max() < len(known):
            raise InputError(f"voxels must hold whole numbers from -1 to {len(known) - 1}.")
        if not rows[:, -1 - self.n_components].any():
            raise InputError("Every voxel is constant in time. Give series as (voxels, time).")
        log_prior = self._log_prior(np.vstack([known, np.zeros_like(known[0])]))[indices]
        with serial_blas():
            return map_subject(rows, log_prior, self.tempering_).probabilities

    def _base_map(self, recordings: Recordings, rng: np.random.Generator) -> Floats:
        """The (voxels, networks) probabilities that the group's partition gives."""
        n_networks = self.n_components
        sample = recordings.sample_voxels(self.n_samples, rng)
        recordings.warn_of_flaws(sample)
        seed = int(rng.integers(2**31))
        scores = embed(recordings, sample, _DIMENSIONS_PER_NETWORK * n_networks, seed)
        sample = sample[scores[sample].any(axis=1)]
        check_count("n_components", n_networks, len(sample), "usable voxels")
        directions = to_directions(scores, sample, n_networks, rng)
        directions = to_directions(profile_scores(directions, sample), sample, n_networks, rng)
        found = partition(directions[sample], n_networks, self.n_init, rng)
        affinities = found.affinities(directions)
        counts = 1 + np.bincount(affinities[sample].argmax(axis=1), minlength=n_networks)
        weights = counts / counts.sum()
        voxels, log_likelihoods = _cases(recordings, sample, affinities, rng)
        self.tempering_ = estimate_tempering(log_likelihoods)
        base = fit_base_map(affinities[voxels], self.tempering_ * log_likelihoods, weights)
        self.resolution_, self.departure_rate_ = found.resolution, base.departure_rate
        usable = scores.any(axis=1, keepdims=True)
        return np.where(usable, base.probabilities(affinities, weights), 0).astype(np.float32)

    def _log_prior(self, probabilities: Floats) -> Floats:
        """The map, sharpened but for the departure rate. An empty row gets the networks' sizes."""
        sizes = 1 + probabilities.sum(axis=0, dtype=float)
        weights = (sizes / sizes.sum()).astype(np.float32)
        sharp = probabilities**PRIOR_WEIGHT
        totals = sharp.sum(axis=1, keepdims=True)
        sharp = np.divide(sharp, totals, out=np.tile(weights, (len(sharp), 1)), where=totals > 0)
        logs: Floats = np.log((1 - self.departure_rate_) * sharp + self.departure_rate_ * weights)
        return logs

    def _update_map(self, recordings: Recordings, base: Floats) -> None:
        """Map the subjects and update π in turn.

        π has a Dirichlet prior about `base` that counts as much as the whole group: both are
        estimates from the same subjects, so neither should outgrow the other.
        """
        n_subjects, updated = len(recordings), base
        self.probabilities_ = list(np.empty((n_subjects, *base.shape), dtype=np.float32))
        self.n_iter_, self.converged_ = 0, False
        while self.n_iter_ < self.max_iter and not self.converged_:
            self.n_iter_ += 1
            self.group_probabilities_ = updated
            counts = self._map_subjects(recordings)
            present = counts.sum(axis=1, keepdims=True)
            updated = (n_subjects * base + counts) / (n_subjects + present)
            moved = np.abs(updated - self.group_probabilities_).sum() / 2
            self.converged_ = bool(moved < self.tol * np.count_nonzero(present))
        if self.tol > 0 and not self.converged_:
            warn(f"The group's map was still changing after {self.max_iter} passes.")

    def _map_subjects(self, recordings: Recordings) -> Floats:
        """One pass. Return the sum of the subjects' probabilities."""
        log_prior = self._log_prior(self.group_probabilities_)

        def subject_map(subject: int) -> SubjectMap:
            rows = recordings.read(subject, n_spare=self.n_components)
            return map_subject(rows, log_prior, self.tempering_)

        counts, self.means_ = np.zeros_like(log_prior), []
        title = f"Subjects, pass {self.n_iter_}"
        with parallel.progress(title, len(recordings), self.verbose) as advance:
            for subject, found in enumerate(recordings.map(subject_map)):
                self.probabilities_[subject][:] = found.probabilities
                self.means_.append(found.means)
                counts += found.probabilities
                advance()
        return counts


def _cases(
    recordings: Recordings, sample: Integers, affinities: Floats, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Voxels of random subjects, and the log likelihood of each network at each."""
    labels, n_networks = affinities[sample].argmax(axis=1), affinities.shape[1]

    def of_subject(subject: int) -> tuple[Integers, Floats]:
        rows = recordings.read(subject, sample)
        # Networks that the subject draws otherwise would blur their means, so these are redone.
        own = held_out_log_likelihoods(rows, labels, n_networks).argmax(axis=1)
        usable = rows[:, -1] > 0
        return sample[usable], held_out_log_likelihoods(rows, own, n_networks)[usable]

    subjects = rng.permutation(len(recordings))[:_CALIBRATION_SUBJECTS].tolist()
    voxels, values = map(np.concatenate, zip(*recordings.map(of_subject, subjects), strict=True))
    chosen = rng.permutation(len(voxels))[:_CALIBRATION_CASES]
    return voxels[chosen], values[chosen]
