"""The E step of any mixture whose log density is linear in a row and its squares."""

from typing import NamedTuple

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.mixture._sweep import CHUNK_SIZE, N_LANES, sweep

#: A stripe is one thread's unit of work. Stripes depend only on the number of rows, so that sums
#: are the same on any number of threads.
_ROWS_PER_STRIPE = 8192
_MAX_STRIPES = 32


class Scores(NamedTuple):
    """log(weight × density) = offsets[group] + row @ slopes[0] + row² @ slopes[1]."""

    slopes: Floats  #: (one or two powers, width, components)
    offsets: Floats  #: (groups, components)
    hard: bool = False  #: whether the best component takes all of a row


class Sums(NamedTuple):
    """The sufficient statistics of the M step."""

    log_likelihood: float  #: mean over rows
    counts: Floats  #: (groups, components)
    moments: Floats  #: (powers, components, width) weighted sums of rows, and of their squares


def expect(
    rows: Floats,
    groups: Integers,
    scores: Scores,
    n_threads: int = 1,
    probabilities: Floats | None = None,
) -> Sums:
    """Pass once over float32 `rows`, and fill `probabilities` (rows, components) if given."""
    n_powers, width, n_components = scores.slopes.shape
    n_stripes = min(_MAX_STRIPES, 1 + len(rows) // _ROWS_PER_STRIPE)
    log_likelihoods = np.zeros(n_stripes)
    counts = np.zeros((n_stripes, *scores.offsets.shape))
    moments = np.zeros((n_stripes, n_powers, n_components, width))
    slopes = np.zeros((n_powers, width, n_components + -n_components % N_LANES), dtype=np.float32)
    slopes[:, :, :n_components] = scores.slopes
    scratch_size = CHUNK_SIZE * (slopes.shape[2] + width * (n_powers - 1))
    sweep(
        rows,
        groups,
        slopes,
        np.ascontiguousarray(scores.offsets, dtype=np.float32),
        scores.hard,
        log_likelihoods,
        counts,
        moments,
        probabilities,
        np.zeros((n_stripes, scratch_size), dtype=np.float32),
        min(n_threads, n_stripes),
    )
    return Sums(float(log_likelihoods.sum()) / len(rows), counts.sum(axis=0), moments.sum(axis=0))


def nearest(centres: Floats) -> Scores:
    """Scores that give each row to the closest of `centres`."""
    return Scores(centres.T[None], -0.5 * np.square(centres).sum(axis=1)[None], hard=True)
