"""Fewer voxels for the same likelihood, where the noise is much smoother than the grid."""

from dataclasses import replace

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.sources.layout import Tiling, Voxels
from boldscout.models.sources.state import Sources
from boldscout.models.sources.statistics import Space, Statistics

_CELLS_AN_OBSERVATION = 2  # cells, at least, for each independent value of the noise


def pool_voxels(statistics: Statistics, space: Space, fitted: Sources) -> Statistics:
    """Replace each cubic cell of voxels by its precision-weighted mean, at its centroid.

    The noise inflation counts the voxels that share one independent value, and so sets the cell.
    What `fitted` leaves within the cells joins the scatter, so that the noise level is unchanged.
    """
    sides = (statistics.inflation.min() / _CELLS_AN_OBSERVATION) ** (1 / space.n_dimensions)
    if (side := int(sides)) < 2:
        return statistics
    tilings, roots, targets, relative = [], [], [], []
    maps, shares = map(statistics.by_subject, (statistics.targets, statistics.relative_precision))
    for subject, canvas in enumerate(space.canvases):
        tiling, root = canvas.tiling, statistics.unit / statistics.deviations[subject]
        # The quarter keeps the voxels of a regular grid off the cells' walls.
        corners = (tiling.positions - tiling.positions.min(axis=0) + 0.25) // side
        cells = np.unique(corners, axis=0, return_inverse=True)[1]
        precision = root**2 + 1e-12
        share, total = tiling.unpack(shares[subject]), np.bincount(cells, precision)
        weight = _sums(cells, share * precision)
        means = _sums(cells, share * root * tiling.unpack(maps[subject])) / weight
        tilings.append(Tiling.of((_sums(cells, tiling.positions.T * precision) / total).T))
        roots.append(np.sqrt(total))
        targets.append(tilings[-1].pack(means * roots[-1]))
        relative.append(tilings[-1].pack(weight / total, "edge"))
    pooled = replace(
        statistics,
        voxels=Voxels.of(tilings, roots),
        targets=np.concatenate(targets),
        relative_precision=np.concatenate(relative),
    )
    whole, between = (
        part.misfit(part.residual(fitted.geometry, fitted.weights)) for part in (statistics, pooled)
    )
    return replace(pooled, scatter=statistics.scatter + (whole - between).clip(min=0))


def _sums(cells: Integers, rows: Floats) -> Floats:
    return np.array([np.bincount(cells, row) for row in rows])
