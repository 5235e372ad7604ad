"""The paper's data, prior and state. Lengths are in voxels, and heights in the images' units."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.models.blobs.images import Maps

#: K_max, as a multiple of the highest value in the images.
_HEIGHT_MARGIN = 1.25
#: The SD of the half-normal prior on the variances in Σ.
_WIDTH_SCALE = 10.0
#: The paper's prior on Σ is cut off at this variance, and at this determinant of the correlations.
#: Its gate is a density over space, which grows without bound as it closes in on a row of voxels.
LEAST_VARIANCE, LEAST_DETERMINANT = 0.5, 0.1
#: The variances of the half-normal priors on ψ² and on Ψ: around the template, and within a site.
_SPREAD_VARIANCES = ((0.4, 4.0), (0.2, 2.0))
#: The shape and rate of the gamma priors on the concentrations, from the top level down.
_CONCENTRATION_PRIORS = ((0.1, 1.0), (2.0, 2.0), (2.0, 2.0))
#: The first components lie "several voxels" apart, and only this many of the highest are taken.
_START_SEPARATION, _MOST_STARTS = 5.0, 64


@dataclass(frozen=True, eq=False)
class Voxels:
    """All images' voxels, one image after another."""

    #: (voxels, 5) float32: three coordinates, the value, and log p(x | background).
    rows: Floats
    starts: Integers  #: (images + 1,): where each image's rows begin

    @classmethod
    def of(cls, volumes: Floats) -> Self:
        inside = np.isfinite(volumes)
        counts = inside.sum(axis=(1, 2, 3))
        rows = np.empty((counts.sum(), 5), dtype=np.float32)
        rows[:, :3], rows[:, 3] = np.argwhere(inside)[:, 1:], volumes[inside]
        rows[:, 4] = np.repeat(-np.log(counts), counts)
        return cls(rows, np.r_[0, counts.cumsum()])


@dataclass(frozen=True, eq=False)
class PaperPrior:
    """The nodes are the template, then any sites, then the images. A single image is the root."""

    parents: Integers  #: (nodes,), -1 for the root
    first_image: int
    random_effects: bool
    support: Booleans  #: where a template's centre may be
    max_height: float
    background_scale: float  #: τ₀, the SD of the prior on μ
    noise_scale: float  #: the SD of the half-normal priors on σ²_bg and σ²_act
    spread_scales: Floats  #: (2 depths, 3): those on the variance of height, centre and μ
    concentration_priors: Floats  #: (3 depths, 2)
    width_scale: float = _WIDTH_SCALE
    capacity: int = 256  #: components, with the background

    @property
    def depths(self) -> Integers:
        depths: Integers = (self.parents >= 0).astype(int) + (self.parents > 0)
        return depths

    @property
    def first_axis(self) -> int:
        return int(len(self.support) == 1)

    @property
    def n_templates(self) -> int:
        """The root and the sites."""
        return max(self.first_image, 1)


@dataclass(frozen=True, eq=False)
class State:
    """Component 0 is the background. Without random effects, only the root's parameters count."""

    tables: Integers  #: (tables, 3): node, component and parent table; 0 is the root's background
    seats: Integers  #: (voxels,): each one's table
    means: Floats  #: (components, nodes, 4): k (or μ) and b
    spreads: Floats  #: (components, templates, 4): ψ² and Ψ, of the node's children
    shapes: Floats  #: (components, nodes, 6): Σ as variances and the correlations 01, 02, 12
    noise: Floats  #: σ²_bg and σ²_act
    concentrations: Floats  #: (depths,)


def tree_of(groups: Integers) -> tuple[Integers, int]:
    """Each node's parent, and the first node that is an image."""
    if len(groups) == 1:
        return np.array([-1]), 0
    n_sites = int(groups.max() + 1) if groups.any() else 0
    return np.r_[-1, np.zeros(n_sites, dtype=int), groups + bool(n_sites)], 1 + n_sites


def paper_prior(maps: Maps, random_effects: bool) -> PaperPrior:
    """Section V-B. What it leaves open, the priors of the background and noise, is set wide."""
    mean_square = float(np.nanmean(maps.volumes**2))
    spread_scales = np.c_[np.sqrt(_SPREAD_VARIANCES), [mean_square] * 2]
    return PaperPrior(
        *tree_of(maps.groups),
        random_effects=random_effects and len(maps.groups) > 1,
        support=np.asarray(np.isfinite(maps.volumes).any(axis=0)),
        max_height=_HEIGHT_MARGIN * float(np.nanmax(maps.volumes)),
        background_scale=mean_square**0.5,
        noise_scale=mean_square,
        spread_scales=spread_scales,
        concentration_priors=np.array(_CONCENTRATION_PRIORS),
    )


def initial_state(voxels: Voxels, prior: PaperPrior) -> State:
    """Section II-C3: a component at each peak of the first image, and its labels in all images."""
    peaks = _peaks(voxels.rows[: voxels.starts[1], :4])
    labels = np.zeros(len(voxels.rows), dtype=int)
    if len(peaks):
        distances, nearest = KDTree(peaks[:, :3]).query(voxels.rows[:, :3])
        labels = np.where(distances < _START_SEPARATION / 2, 1 + nearest, 0)
    means = np.zeros((prior.capacity, len(prior.parents), 4))
    means[1 : 1 + len(peaks)] = peaks[:, np.newaxis, [3, 0, 1, 2]]
    spreads = np.ones((prior.capacity, prior.n_templates, 4))
    spreads[0], spreads[1:, :, 0] = prior.spread_scales[0, 2], prior.spread_scales[0, 0]
    shapes = np.zeros((prior.capacity, len(prior.parents), 6))
    shapes[..., :3] = 1
    shapes[..., prior.first_axis : 3] = (_START_SEPARATION / 2) ** 2
    nodes = prior.first_image + np.repeat(np.arange(len(voxels.starts) - 1), np.diff(voxels.starts))
    noise, concentrations = np.full(2, prior.noise_scale), np.ones(prior.depths.max() + 1)
    return State(*_seating(nodes, labels, prior), means, spreads, shapes, noise, concentrations)


def covariances_of(shapes: Floats) -> Floats:
    """(..., 3, 3): Σ from its variances and correlations."""
    deviations = np.sqrt(shapes[..., :3])
    correlations = np.concatenate([np.ones_like(shapes[..., :1]), shapes[..., 3:]], axis=-1)
    matrices: Floats = correlations[..., [[0, 1, 2], [1, 0, 3], [2, 3, 0]]]
    return matrices * deviations[..., np.newaxis] * deviations[..., np.newaxis, :]


def are_allowed(shapes: Floats) -> Booleans:
    """(...,): whether each shape has any prior probability."""
    r01, r02, r12 = np.moveaxis(shapes[..., 3:], -1, 0)
    determinants = 1 + 2 * r01 * r02 * r12 - r01**2 - r02**2 - r12**2
    inside = (shapes[..., :3] >= LEAST_VARIANCE) & (np.abs(shapes[..., 3:]) < 0.5)
    allowed: Booleans = inside.all(axis=-1) & (determinants >= LEAST_DETERMINANT)
    return allowed


def _peaks(points: Floats) -> Floats:
    """Again and again, the highest positive voxel that is far enough from those already taken."""
    left, peaks = points[points[:, 3] > 0], list[Floats]()
    while len(left) and len(peaks) < _MOST_STARTS:
        peaks.append(left[left[:, 3].argmax()])
        left = left[np.linalg.norm(left[:, :3] - peaks[-1][:3], axis=1) >= _START_SEPARATION]
    return np.reshape(peaks, (-1, 4))


def _seating(nodes: Integers, labels: Integers, prior: PaperPrior) -> tuple[Integers, Integers]:
    """One table for each component of each node."""
    numbers, tables = {(0, 0): 0}, [(0, 0, -1)]

    def table_of(node: int, component: int) -> int:
        if (node, component) not in numbers:
            parent = table_of(int(prior.parents[node]), component) if node else -1
            numbers[node, component] = len(tables)
            tables.append((node, component, parent))
        return numbers[node, component]

    pairs, seats = np.unique(nodes * prior.capacity + labels, return_inverse=True)
    opened = np.array([table_of(*divmod(pair, prior.capacity)) for pair in pairs.tolist()])
    return np.array(tables), opened[seats]
