"""The graded model's pass over the voxels. See `alignment` for the symbols."""

from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems import _graded
from boldscout.models.systems.alignment import AMPLITUDE_DOF
from boldscout.models.systems.family import State
from boldscout.models.systems.noise import Whitened


@dataclass(frozen=True, eq=False)
class Sums:
    """Expectations in each subject's whitened coordinates, padded as `Whitened.loadings` is."""

    log_evidence: Floats  #: (subjects,)
    signals: Floats  #: (subjects, systems, dimensions) u
    counts: Floats  #: (subjects, systems)
    powers: Floats  #: (subjects, systems) Σ a²
    pulls: Floats  #: (subjects, systems, dimensions) Σ r a x
    agreement: Floats  #: (tiles, voxels of a tile) E c f′


@dataclass(frozen=True, eq=False)
class Details:
    """Expectations for each voxel of one subject."""

    probabilities: Floats  #: (voxels, systems)
    pulls: Floats  #: (voxels, systems) those times r a
    scales: Floats  #: (voxels,) r²
    signals: Floats  #: (systems, own dimensions) u
    powers: Floats  #: (systems,) Σ a²


def sum_up(state: State, n_threads: int) -> Sums:
    """All subjects in one call of the kernel, since a call's overhead rivals a small subject."""
    return _sweep(state, slice(0, len(state.counts)), None, n_threads)


def detail(state: State, at: int, n_threads: int) -> Details:
    n_voxels, n_dimensions = state.local.data.voxels[at].shape
    details = np.empty((2, n_voxels, state.n_systems), dtype=np.float32)
    sums = _sweep(state, slice(at, at + 1), details, n_threads)
    scales = _scales(sums.agreement, n_voxels, n_dimensions)
    signals = sums.signals[0, :, :n_dimensions]
    return Details(details[0], details[1], scales, signals, sums.powers[0])


def residual_scatter(data: Whitened, sums: Sums, at: int) -> Floats:
    """The mean outer product of one subject's residuals, in whitened coordinates."""
    voxels = data.voxels[at]
    scales = _scales(sums.agreement[data.first_tiles[at] :], *voxels.shape)
    signals, pulls = (both[at, :, : voxels.shape[1]] for both in (sums.signals, sums.pulls))
    scaled = voxels * np.sqrt(scales)[:, None]
    explained = signals.T @ (pulls - sums.powers[at, :, None] * signals / 2)
    scatter: Floats = (scaled.T @ scaled - explained - explained.T) / len(voxels)
    return scatter


def _scales(agreement: Floats, n_voxels: int, n_dimensions: int) -> Floats:
    return np.maximum(n_dimensions + agreement.ravel()[:n_voxels], 1e-3)


def _sweep(state: State, chosen: slice, details: Floats | None, n_threads: int) -> Sums:
    data: Whitened = state.local.data
    gains, log_weights = state.local.gains[chosen, None], state.log_weights[chosen]
    signals = gains[..., None] * state.centres @ data.loadings[chosen].mT
    doubt = gains**2 * data.diagonals[chosen] @ (1 / state.certainty).T
    power = np.vecdot(signals, signals) + doubt + AMPLITUDE_DOF
    offsets = log_weights - AMPLITUDE_DOF / 2 * np.log(power / AMPLITUDE_DOF)
    shrink = power[..., None] ** -0.5
    evidence, agreement, counts, agreed, pulled = _graded.sweep(
        data.tiles[data.first_tiles[chosen.start] : data.first_tiles[chosen.stop]],
        [len(voxels) for voxels in data.voxels[chosen]],
        signals * shrink,
        offsets.astype(np.float32),
        data.score_tables[chosen],
        details,
        n_threads,
    )
    if details is not None:
        details[1] *= shrink[0].T
    evidence += data.log_jacobians[chosen] - np.vecdot(counts, log_weights)
    powers = np.maximum(AMPLITUDE_DOF * counts + agreed, 0) / power
    return Sums(evidence, signals, counts, powers, pulled * shrink, agreement)
