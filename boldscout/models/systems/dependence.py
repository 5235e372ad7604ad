"""How many independent voxels a subject has, judged by the correlation of their residuals.

With a correlation ρ between voxels, the error of a mean grows by Σρ over a voxel's surroundings,
and that of a variance by Σρ². Systems are told from noise by variances and higher moments, so the
likelihood is divided by Σρ². The sizes of systems are means, so subjects are pooled more strongly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import betaincinv

from boldscout.arrays import Floats, Integers
from boldscout.models.systems.spaces import unit_rows
from boldscout.models.systems.subjects import Subject

#: A smaller ratio between two measures of dependence counts for none.
NOTABLE_RATIO = 1.2

#: The voxels whose near copies are counted.
_ANCHORS = 100
_FEWEST_DIMENSIONS_FOR_COPIES = 12
_LAGS = np.arange(1, 50)


@dataclass(frozen=True, eq=False)
class Dependence:
    redundancy: Floats  #: (subjects,) Σρ²: voxels for each independent one
    pooling: float  #: Σρ / Σρ², over subjects

    def tempering(self, sample: Sequence[Subject], whole: Sequence[Subject]) -> Floats:
        """What one voxel counts for in a random sample, where fewer of its neighbours are left."""
        fractions = np.array(
            [len(part) / len(own) for part, own in zip(sample, whole, strict=True)]
        )
        tempering: Floats = 1 / (1 + (self.redundancy - 1) * fractions)
        return tempering


def measure_dependence(
    subjects: Sequence[Subject], fits: Sequence[tuple[Integers, Floats]]
) -> Dependence:
    """From each subject's labels and residuals."""
    residuals = [unit_rows(own)[0] for _, own in fits]
    of_means, of_variances = [], []
    for at, (subject, (labels, _), own) in enumerate(zip(subjects, fits, residuals, strict=True)):
        correlation, n_axes = _local_correlation(own, labels, subject.neighbours)
        variances = max(_spread(correlation**2) ** n_axes, _near_copies(own, residuals[at - 1]))
        overall = len(own) * np.sum(own.mean(axis=0, dtype=np.float64) ** 2)
        of_variances.append(min(variances, len(own)))
        of_means.append(min(max(_spread(correlation) ** n_axes, overall, variances), len(own)))
    pooling = np.median(np.divide(of_means, of_variances))
    return Dependence(np.array(of_variances, dtype=np.float64), float(pooling))


def null_redundancy(
    subjects: Sequence[Subject], residuals: Sequence[Floats], measured: Dependence
) -> Floats:
    """Σρ² if there were a single system, which leaves these residuals.

    Any system of high contrast holds near copies, so these count only for a subject whose
    neighbours are unknown, and whose voxels stay dependent, as `measured`, under many systems.
    """
    units, redundancy = [unit_rows(own)[0] for own in residuals], np.ones(len(subjects))
    for index, (subject, own) in enumerate(zip(subjects, units, strict=True)):
        correlation, n_axes = _local_correlation(own, np.zeros(len(own), int), subject.neighbours)
        redundancy[index] = min(_spread(correlation**2) ** n_axes, len(own))
        if redundancy[index] < NOTABLE_RATIO < measured.redundancy[index]:
            redundancy[index] = _near_copies(own, units[index - 1])
    return redundancy


def _spread(correlation: float) -> float:
    """The sum along one axis of a Gaussian autocorrelation with this value between neighbours."""
    return float(1 + 2 * np.sum(correlation ** (_LAGS**2)))


def _local_correlation(
    residuals: Floats, labels: Integers, neighbours: Integers | None
) -> tuple[float, float]:
    """The correlation of neighbours, and along how many axes a voxel has them.

    Without neighbours, consecutive rows stand in: masking an image leaves them side by side.
    """
    pairs: Integers = np.arange(len(residuals) - 1)[:, None] + np.arange(2)
    known = neighbours is not None and len(neighbours) >= len(residuals) / 2
    if neighbours is not None and known:
        pairs = neighbours
    # Across the border of two systems the fit itself has taken the likeness away.
    alike = pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]]]
    if len(alike) < 10:
        return 0.0, 1.0
    alike = alike[:: 1 + len(alike) // 5000]
    products = np.vecdot(residuals[alike[:, 0]], residuals[alike[:, 1]])
    correlation = min(float(products.mean()), 0.99)
    if correlation < 3 * products.std() / np.sqrt(len(products)) + 0.01:
        return 0.0, 1.0
    if known:
        return correlation, min(3.0, len(pairs) / len(residuals))
    return correlation, _count_axes(residuals)


def _count_axes(residuals: Floats) -> float:
    """Neighbours along the other axes of an image show as correlation between distant rows."""
    size, columns = len(residuals), residuals[:, -32:] - residuals[:, -32:].mean(axis=0)
    length = fft.next_fast_len(2 * size, real=True)
    power = np.sum(np.abs(fft.rfft(columns, length, axis=0)) ** 2, axis=1)
    sums = fft.irfft(power, length)[: size // 2]
    correlations = sums[1:] / max(sums[0], 1e-30)
    line = _spread(float(np.clip(correlations[0], 0.01, 0.99)))
    error = np.sqrt((1 + 2 * np.sum(correlations**2)) / columns.size)
    total = 1 + 2 * correlations[correlations > 3.5 * error].sum()
    return float(np.clip(np.ceil(np.log(total) / np.log(line) - 0.3), 1, 3))


def _near_copies(residuals: Floats, strangers: Floats) -> float:
    """Σρ² over voxels too alike for chance, wherever they stand: it needs no order of the rows.

    Opposite voxels, and those of another subject, show what chance gives.
    """
    size, n_dimensions = residuals.shape
    if n_dimensions < _FEWEST_DIMENSIONS_FOR_COPIES or size < _ANCHORS:
        return 1.0
    threshold = np.sqrt(betaincinv(0.5, (n_dimensions - 2) / 2, 1 - 4 / size))
    anchors = residuals[:: size // _ANCHORS][:_ANCHORS]

    def mass(products: Floats) -> float:
        return float(np.sum(products[products > threshold] ** 2) / _ANCHORS)

    products = anchors @ residuals.T
    chance = mass(-products)
    if strangers is not residuals:
        chance = max(chance, mass(anchors @ strangers.T) * size / len(strangers))
    total = mass(products) - chance
    return total if total > 1.5 else 1.0
