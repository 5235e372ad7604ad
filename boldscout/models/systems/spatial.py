"""The spatial prior: in a common space, other subjects and neighbours inform a subject's voxel.

It acts once the systems are fitted, so no profile depends on it. How much each source counts is
learned from how well it predicts the voxel's own data, and is nothing where brains do not align.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.spatial import cKDTree
from scipy.special import softmax

from boldscout.arrays import Floats, Integers
from boldscout.models.systems.spaces import unit_rows
from boldscout.models.systems.subjects import Subject

#: Surroundings are weighted by a Gaussian whose SD is the spacing of voxels. This many spacings
#: reach the 26 neighbours on a grid.
_REACH = 1.8
_SOURCES = ("group", "neighbours")
#: Limits for each source. Neighbours share noise as well as signal, so the data always ask for more
#: of them than is right. They count at most as much as the voxel itself.
_MOST_COUPLINGS, _MOST_GAINS = (4.0, 1.0), (1.0, 0.5)
#: About this many voxels of each subject set the couplings and weights.
_FITTING_VOXELS = 2000


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Who is near whom. Voxels of different subjects that all but coincide share a site."""

    sites: list[Integers]  #: each subject's voxels'
    kernel: sparse.csr_array  #: (sites, sites)

    @classmethod
    def of(cls, positions: Sequence[Floats]) -> Self:
        distinct = [np.unique(points, axis=0) for points in positions]
        nearest = [cKDTree(points).query(points[::8], 2)[0][:, 1] for points in distinct]
        spacing = float(np.median(np.concatenate(nearest)))
        spacing = spacing if np.isfinite(spacing) else 1.0
        points = np.concatenate(positions)
        cells = np.round(2 * (points - points.min(axis=0)) / spacing).astype(np.int64)
        keys = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
        _, first, sites = np.unique(keys, return_index=True, return_inverse=True)
        tree = cKDTree(points[first] / spacing)
        pairs = tree.sparse_distance_matrix(tree, _REACH, output_type="ndarray")
        weights = np.exp(-(pairs["v"] ** 2) / 2).astype(np.float32)
        kernel = sparse.csr_array((weights, (pairs["i"], pairs["j"])), shape=(len(first),) * 2)
        return cls(np.split(sites, np.cumsum([len(own) for own in positions])[:-1]), kernel)

    def means(
        self, values: Sequence[Floats], priors: Sequence[Floats]
    ) -> tuple[list[Floats], list[Floats]]:
        """Around each voxel, the mean over the other subjects and that over its own neighbours.

        Each subject's prior counts as one more voxel, and stands in where there is no other.
        """
        counted = [np.c_[own, np.ones(len(own))].astype(np.float32) for own in values]
        total = np.zeros((self.kernel.shape[0], counted[0].shape[1]), dtype=np.float32)
        for sites, own in zip(self.sites, counted, strict=True):
            np.add.at(total, sites, own)
        total = self.kernel @ total
        group: list[Floats] = []
        neighbours: list[Floats] = []
        for sites, own, prior in zip(self.sites, counted, priors, strict=True):
            near = self.kernel[sites][:, sites] @ own
            for means, sums in ((group, total[sites] - near), (neighbours, near - own)):
                means.append((sums[:, :-1] + prior.astype(np.float32)) / (sums[:, -1:] + 1))
        return group, neighbours


def pool_memberships(
    surroundings: Surroundings, probabilities: Sequence[Floats]
) -> tuple[list[Floats], dict[str, float]]:
    """The memberships under a prior ∝ weights × (group's map)^κ₁ × (neighbours' map)^κ₂.

    Both maps are relative to the subject's weights, and leave the voxel itself out. Each κ
    maximises the pseudo-likelihood, the group's first, because its noise is independent.
    """
    weights = [own.mean(axis=0) + 1e-6 for own in probabilities]
    posteriors = [np.log(own + 1e-12) for own in probabilities]
    priors = [np.broadcast_to(np.log(w), p.shape) for w, p in zip(weights, posteriors, strict=True)]
    maps = surroundings.means(probabilities, weights)
    couplings = {}
    for name, means, limit in zip(_SOURCES, maps, _MOST_COUPLINGS, strict=True):
        fields = [np.log(mean.clip(1e-9) / own) for mean, own in zip(means, weights, strict=True)]
        coupling = _coupling(_sample(fields), _sample(priors), _sample(posteriors), limit)
        couplings[name] = coupling
        priors, posteriors = (
            [own + coupling * field for own, field in zip(logs, fields, strict=True)]
            for logs in (priors, posteriors)
        )
    return [softmax(own, axis=1) for own in posteriors], couplings


def pool_responses(
    surroundings: Surroundings, subjects: Sequence[Subject], responses: Sequence[Floats]
) -> tuple[list[Floats], dict[str, float]]:
    """The responses, moved towards the group's and the neighbours' by Kalman updates.

    Noise aside, what surroundings predict of a voxel's effects they predict of its response. So
    the gain is the covariance of the surroundings with what the response leaves of the effects,
    over the variance of their innovation. Only contrasts change, each voxel's on its own scale.
    """
    lengths = [unit_rows(own.contrasts(own.effects))[1][:, None] for own in subjects]

    def scaled(values: Sequence[Floats]) -> list[Floats]:
        triples = zip(subjects, values, lengths, strict=True)
        return [subject.contrasts(own) / length for subject, own, length in triples]

    estimates, pooled, gains = scaled(responses), list(responses), {}
    observed, known = (
        _sample(values).astype(np.float64).ravel()
        for values in (scaled([subject.effects for subject in subjects]), estimates)
    )
    maps = surroundings.means(estimates, [np.zeros(1)] * len(subjects))
    for name, means, limit in zip(_SOURCES, maps, _MOST_GAINS, strict=True):
        seen = list(map(Subject.contrasts, subjects, means))
        around = _sample(seen).astype(np.float64).ravel()
        slope = float(known @ around / (known @ known + 1e-30))
        innovation = around - slope * known
        gain = (observed - known) @ around / (innovation @ innovation + 1e-6 * len(around))
        gains[name] = float(np.clip(gain, 0, limit))
        pooled = [
            own + gains[name] * length * (mean - slope * estimate)
            for own, length, mean, estimate in zip(pooled, lengths, seen, estimates, strict=True)
        ]
    return pooled, gains


def _coupling(field: Floats, log_prior: Floats, log_posterior: Floats, limit: float) -> float:
    prior, posterior = softmax(log_prior, axis=1), softmax(log_posterior, axis=1)
    field = field - field.max(axis=1, keepdims=True)

    def loss(coupling: float) -> float:
        tilt = np.exp(coupling * field.astype(np.float64))
        return float(np.mean(np.log(np.vecdot(prior, tilt) / np.vecdot(posterior, tilt))))

    best = minimize_scalar(loss, bounds=(0, limit), options={"xatol": 1e-3})
    return float(best.x) if best.fun < -1e-6 else 0.0


def _sample(values: Sequence[Floats]) -> Floats:
    return np.concatenate([own[:: 1 + len(own) // _FITTING_VOXELS] for own in values])
