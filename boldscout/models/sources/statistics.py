"""All that the likelihood needs of the images: a few maps for each subject, free of units.

The covariates are mixed into channels whose least-squares maps have independent noise, and whose
signals are uncorrelated. A source's weights then separate into one scalar problem per channel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError
from boldscout.models.sources.layout import Canvas, Frame, Tiling, Voxels
from boldscout.models.sources.noise import inflation, probe_sources, voxel_variances
from boldscout.models.sources.subjects import Subject

_RANK_TOLERANCE = 1e-10  # on the eigenvalues of a design whose columns have unit length
_FAINTEST_NOISE = 1e-3  # of the signal's root mean square: float32 sums resolve no less


class Space:
    """Where the subjects' voxels are. Subjects with the same coordinates share the work."""

    def __init__(self, coords: Sequence[Floats], frame: Frame) -> None:
        distinct = {points.tobytes(): points for points in coords}
        self.frame, self.subject_coords = frame, coords
        self.n_dimensions = int(frame.axes.any(axis=0).sum())
        canvases = {
            key: Canvas(Tiling.of(self.frame.inward(points))) for key, points in distinct.items()
        }
        self.canvases = [canvases[points.tobytes()] for points in coords]
        self.shared = len(distinct) == 1
        #: The voxels that any subject has.
        self.coords = coords[0] if self.shared else np.unique(np.concatenate(coords), axis=0)
        self.positions = self.frame.inward(self.coords)

    @classmethod
    def of(cls, coords: Sequence[Floats]) -> Self:
        """In voxel spacings."""
        return cls(coords, Frame.around(list({part.tobytes(): part for part in coords}.values())))

    def canvas_of(self, row: int) -> Canvas:
        """Row 0 is the group, and row 1 the first subject."""
        return self.canvases[row - 1] if row else self._group_canvas

    @cached_property
    def probes(self) -> list[Floats]:
        distinct = {canvas: probe_sources(canvas) for canvas in dict.fromkeys(self.canvases)}
        return [distinct[canvas] for canvas in self.canvases]

    @cached_property
    def _group_canvas(self) -> Canvas:
        return self.canvases[0] if self.shared else Canvas(Tiling.of(self.positions))


@dataclass(frozen=True, eq=False)
class Statistics:
    voxels: Voxels
    targets: Floats  #: (tiles, channels, 16) least-squares maps over each voxel's noise deviation
    #: (tiles, channels, 16) the noise's share of their variance; the rest is discrepancy.
    relative_precision: Floats
    information: Floats  #: (subjects, channels) their precision, were the noise precision 1
    scatter: Floats  #: (subjects,) the sum of squares that no map could explain
    n_values: Floats  #: (subjects,) images × voxels
    inflation: Floats  #: (subjects,) what the last three were divided by, for correlated noise
    mixing: Floats  #: (covariates, channels) weights in the data's units from weights in channels
    deviations: list[Floats]  #: (voxels,) for each subject, in the data's units
    unit: float  #: a usual noise deviation, in the data's units

    @cached_property
    def n_weighted(self) -> int:
        """No channel after this many has a discrepancy."""
        weighted = (self.relative_precision != 1).any(axis=(0, 2))
        return int(np.flatnonzero(weighted).max(initial=-1)) + 1

    def by_subject(self, tiles: Floats) -> list[Floats]:
        return np.split(tiles, self.voxels.first_tile[1:-1])

    def misfit(self, residual: Floats) -> Floats:
        """(subjects,) the weighted residual sum of squares of the maps."""
        squares = np.einsum("tcl,tcl->tc", residual * self.relative_precision, residual)
        totals = np.add.reduceat(squares, self.voxels.first_tile[:-1], dtype=float)
        misfit: Floats = (totals * self.information).sum(axis=1)
        return misfit

    def residual(self, geometry: Floats, weights: Floats) -> Floats:
        """What sources, with the group's row first, leave of the targets."""
        residual = self.targets.copy()
        self.voxels.remove(geometry[:, 1:], weights[:, 1:], residual)
        return residual


class _Regression(NamedTuple):
    maps: Floats
    deviations: Floats  #: infinite at a voxel that never changes
    scatter: float
    n_values: int
    inflation: float


def summarise(subjects: Sequence[Subject], space: Space) -> Statistics:
    mixing, can_rotate = _whitening([subject.design for subject in subjects])
    fits = [
        _regress(subject.images, subject.design @ mixing, probes)
        for subject, probes in zip(subjects, space.probes, strict=True)
    ]
    maps = [fit.maps / fit.deviations for fit in fits]
    if can_rotate:
        rotation = _principal_axes(maps)
        mixing, maps = mixing @ rotation, [rotation.T @ part for part in maps]
    unit = float(np.median([np.median(d[np.isfinite(d)]) for d in (f.deviations for f in fits)]))
    tilings = [canvas.tiling for canvas in space.canvases]
    inflations = np.array([fit.inflation for fit in fits])
    targets = np.concatenate([t.pack(part) for t, part in zip(tilings, maps, strict=True)])
    return Statistics(
        voxels=Voxels.of(tilings, [unit / fit.deviations for fit in fits]),
        targets=targets,
        relative_precision=np.ones_like(targets),
        information=np.array([_information(s.design @ mixing) for s in subjects])
        / inflations[:, None],
        scatter=np.array([fit.scatter for fit in fits]) / inflations,
        n_values=np.array([fit.n_values for fit in fits]) / inflations,
        inflation=inflations,
        mixing=unit * mixing,
        deviations=[fit.deviations for fit in fits],
        unit=unit,
    )


def design_rank(design: Floats) -> int:
    lengths = np.linalg.norm(design, axis=0)
    scaled = design[:, lengths > 0] / lengths[lengths > 0]
    return int(np.sum(np.linalg.eigvalsh(scaled.T @ scaled) > _RANK_TOLERANCE))


def _whitening(designs: list[Floats]) -> tuple[Floats, bool]:
    """(covariates, channels) that makes the mean design orthonormal, and whether it may turn.

    If a subject lacks a covariate, the channels are the covariates, so that just one is missing.
    """
    gram = np.mean([design.T @ design for design in designs], axis=0)
    lengths = np.sqrt(np.diag(gram))
    scaling = np.eye(len(gram))[:, lengths > 0] / lengths[lengths > 0]
    values, vectors = np.linalg.eigh(scaling.T @ gram @ scaling)
    kept = values > _RANK_TOLERANCE
    ranks = [design_rank(design) for design in designs]
    if min(ranks) == kept.sum():
        return scaling @ vectors[:, kept] / np.sqrt(values[kept]), True
    if any(rank < design.any(axis=0).sum() for rank, design in zip(ranks, designs, strict=True)):
        raise InputError(
            "The subjects' designs are collinear in different ways, so their weights cannot be "
            "compared. Remove the redundant covariates, or fit with hierarchical=False."
        )
    return scaling, False


def _principal_axes(maps: Sequence[Floats]) -> Floats:
    """Strongest first. Fixing the signs makes a seed give the same draws in any units."""
    axes = np.linalg.eigh(sum(part @ part.T for part in maps))[1][:, ::-1]
    signed: Floats = axes * np.copysign(1, axes.T @ sum(part.sum(axis=1) for part in maps))
    return signed


def _information(design: Floats) -> Floats:
    variances = np.sum(np.linalg.pinv(design) ** 2, axis=1)
    present = design.any(axis=0)
    information: Floats = np.divide(1, variances, out=np.zeros_like(variances), where=present)
    return information


def _regress(images: Floats, design: Floats, probes: Floats) -> _Regression:
    maps = np.linalg.pinv(design) @ images
    dof = len(design) - int(design.any(axis=0).sum())
    size = np.sqrt(np.mean(maps**2)) or float(np.abs(images).max()) or 1.0
    if dof == 0:
        # Nothing tells noise from signal yet. The fit learns the level, from this start.
        return _Regression(maps, np.full(maps.shape[1], size / 2), 0.0, images.size, 1.0)
    residuals = images - design @ maps
    squares = np.einsum("nv,nv->v", residuals, residuals) + dof * (_FAINTEST_NOISE * size) ** 2
    varies = np.ptp(images, axis=0) > 0
    varies |= not varies.any()
    deviations = np.full(len(squares), np.inf)
    deviations[varies] = np.sqrt(voxel_variances(squares[varies], dof))
    residuals /= deviations
    scatter = float(np.sum(squares / deviations**2))
    n_values = len(images) * int(varies.sum())
    return _Regression(maps, deviations, scatter, n_values, inflation(residuals, probes))
