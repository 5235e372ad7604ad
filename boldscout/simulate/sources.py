"""Images made of sources with known places and weights."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError

_MOST_ATTEMPTS = 10_000  # random centres tried before the grid counts as full


@dataclass(frozen=True, eq=False)
class SimulatedImages:
    """One subject's images, and the maps that they are noisy copies of."""

    images: Floats  #: (images, voxels)
    design: Floats  #: (images, classes), one-hot
    coords: Floats  #: (voxels, dimensions)
    runs: Integers  #: (images,)
    maps: Floats  #: (classes, voxels)


@dataclass(frozen=True, eq=False)
class SimulatedSources:
    subjects: list[SimulatedImages]
    centers: Floats  #: (sources, dimensions), the group's
    widths: Floats  #: (sources,)
    weights: Floats  #: (classes, sources)
    subject_centers: Floats  #: (subjects, sources, dimensions)

    @property
    def data(self) -> tuple[list[Floats], list[Floats], list[Floats]]:
        """The arguments of `TopographicSources.fit`."""
        subjects = self.subjects
        return (
            [s.images for s in subjects],
            [s.design for s in subjects],
            [s.coords for s in subjects],
        )


def simulate_sources(
    shape: tuple[int, ...] = (32, 32),
    n_sources: int = 6,
    *,
    n_classes: int = 2,
    n_images: int = 40,
    n_runs: int = 4,
    n_subjects: int = 1,
    voxel_size: float | tuple[float, ...] = 1.0,
    widths: tuple[float, float] = (1.5, 2.5),
    noise: float = 0.5,
    center_spread: float = 0.5,
    weight_spread: float = 0.2,
    random_state: int = 0,
) -> SimulatedSources:
    """Radial sources on a grid, at least twice the largest width apart, in white Gaussian noise.

    Each source's weights have a random direction and a root mean square from 0.7 to 1.3. With
    several subjects, their centres and weights scatter about the group's by the two spreads.

    Parameters
    ----------
    shape : tuple of int
        The grid, of one to three dimensions.
    n_sources, n_classes, n_images, n_runs, n_subjects : int
        Images are counted for each subject, and take the classes in turn.
    voxel_size : float or tuple of float
        The unit of the coordinates, widths and `center_spread`.
    widths : tuple of float
        The range of the sources' standard deviations.
    noise, center_spread, weight_spread : float
        Standard deviations.
    random_state : int

    Returns
    -------
    SimulatedSources

    Examples
    --------
    >>> truth = simulate_sources((16, 16), 3)
    >>> truth.centers.shape, truth.subjects[0].images.shape
    ((3, 2), (40, 256))
    """
    rng = np.random.default_rng(random_state)
    coords = grid_coordinates(shape) * voxel_size
    centers = _spaced_centers(rng, coords.max(axis=0), n_sources, widths[1])
    sizes = rng.uniform(*widths, n_sources)
    weights = rng.normal(size=(n_classes, n_sources))
    weights *= rng.uniform(0.7, 1.3, n_sources) / np.sqrt(np.mean(weights**2, axis=0))
    varies = n_subjects > 1
    subject_centers = centers + varies * center_spread * rng.normal(
        size=(n_subjects, *centers.shape)
    )
    subjects = []
    for shifted in subject_centers:
        basis = np.exp(-cdist(shifted, coords, "sqeuclidean") / (2 * sizes[:, None] ** 2))
        subject_weights = weights + varies * weight_spread * rng.normal(size=weights.shape)
        subjects.append(_observe(rng, subject_weights @ basis, coords, n_images, n_runs, noise))
    return SimulatedSources(subjects, centers, sizes, weights, subject_centers)


def simulate_matern_sources(
    shape: tuple[int, ...] = (32, 32),
    n_sources: int = 6,
    *,
    n_classes: int = 2,
    n_images: int = 40,
    n_runs: int = 4,
    length_scale: float = 8.0,
    noise: float = 0.1,
    weight_deviation: float = 0.1,
    random_state: int = 0,
) -> SimulatedImages:
    """Sources that are not radial: draws of a Gaussian process with Matérn 5/2 covariance.

    Parameters
    ----------
    shape : tuple of int
        The grid.
    n_sources, n_classes, n_images, n_runs : int
    length_scale : float
        Of the process, in voxels.
    noise, weight_deviation : float
        Standard deviations.
    random_state : int

    Returns
    -------
    SimulatedImages

    References
    ----------
    Gershman, Blei, Pereira and Norman (2011), "Analyses of synthetic data". NeuroImage 57, 89-100.

    Examples
    --------
    >>> simulate_matern_sources((8, 8)).maps.shape
    (2, 64)
    """
    rng = np.random.default_rng(random_state)
    coords = grid_coordinates(shape)
    scaled = np.sqrt(5) * cdist(coords, coords) / length_scale
    covariance = (1 + scaled + scaled**2 / 3) * np.exp(-scaled) + 1e-8 * np.eye(len(coords))
    basis = rng.normal(size=(n_sources, len(coords))) @ np.linalg.cholesky(covariance).T
    weights = weight_deviation * rng.normal(size=(n_classes, n_sources))
    return _observe(rng, weights @ basis, coords, n_images, n_runs, noise)


def grid_coordinates(shape: tuple[int, ...]) -> Floats:
    """(voxels, dimensions) the indices of a grid, in C order."""
    return np.indices(shape, dtype=float).reshape(len(shape), -1).T


def _spaced_centers(rng: np.random.Generator, extent: Floats, count: int, gap: float) -> Floats:
    margin = np.minimum(gap, extent / 4)
    centers = np.empty((0, len(extent)))
    for _ in range(_MOST_ATTEMPTS):
        if len(centers) == count:
            return centers
        place = rng.uniform(margin, extent - margin)
        if np.all(np.linalg.norm(centers - place, axis=1) >= 2 * gap):
            centers = np.vstack([centers, place])
    raise InputError(f"{count} sources do not fit on the grid. Ask for fewer or narrower ones.")


def _observe(
    rng: np.random.Generator, maps: Floats, coords: Floats, count: int, n_runs: int, noise: float
) -> SimulatedImages:
    design = np.eye(len(maps))[np.arange(count) % len(maps)]
    images = design @ maps + noise * rng.normal(size=(count, len(coords)))
    return SimulatedImages(images, design, coords, np.arange(count) * n_runs // count, maps)
