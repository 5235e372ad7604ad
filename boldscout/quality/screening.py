"""One pass through a run, a volume at a time, that finds which volumes and voxels hold data."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Array, Booleans, Floats, Integers
from boldscout.quality.values import ROUNDING, bright_level, is_centred, nonzero, rounding_error
from boldscout.quality.volumes import find_corrupt_volumes, sample_voxels

_FEWEST_SAMPLED = 100  #: valid voxels; a sample with fewer has missed a small region


@dataclass(frozen=True, eq=False)
class Screening:
    """Images have the shape of one volume, and come from the volumes that are not corrupt."""

    corrupt: list[int]
    n_unsteady: int  #: far brighter volumes at the start
    mean: Floats  #: 0 where it is not finite
    valid: Booleans  #: finite, changing, and never a zero in place of tissue
    placeholders: Booleans  #: not valid, though as bright as tissue at some time
    sample: Floats  #: (time, voxels)
    sampled: Integers  #: the positions of these voxels, in Fortran order

    def sample_of(self, region: Booleans) -> Floats:
        """(time, voxels): the sampled voxels that are valid and lie in a region, if any do."""
        valid = self.valid.ravel("F")[self.sampled]
        inside = valid & region.ravel("F")[self.sampled]
        return self.sample[:, inside if inside.any() else valid]


def screen_run(volumes: Callable[[], Iterable[Array]]) -> Screening:
    """Most runs need one whole pass through `volumes`; corrupt volumes cost another."""
    screening = _screen(volumes, _choose_voxels(volumes()))
    valid = np.flatnonzero(screening.valid.ravel("F"))
    if np.isin(screening.sampled, valid).sum() < min(len(valid), _FEWEST_SAMPLED):
        return _screen(volumes, valid[sample_voxels(len(valid))])
    return screening


def _screen(volumes: Callable[[], Iterable[Array]], sampled: Integers) -> Screening:
    sample, mean, lowest, highest = _summarise(volumes(), sampled, ())
    corrupt, n_unsteady = find_corrupt_volumes(sample)
    if corrupt:
        _, mean, lowest, highest = _summarise(volumes(), sampled, set(corrupt))
    finite = np.isfinite(mean)
    mean = np.where(finite, mean, 0)
    spread = np.where(finite, highest, 0) - np.where(finite, lowest, 0)
    valid = spread > np.maximum(rounding_error(spread), ROUNDING * np.abs(mean))
    placeholders = np.zeros_like(valid)
    if valid.any() and not is_centred(mean[valid]):
        level = bright_level(mean[valid][sample_voxels(int(valid.sum()))])
        placeholders = highest > level
        # Noise reaches zero only where there is little signal.
        valid &= (np.abs(lowest) > ROUNDING * level) | (mean < level / 2) | (lowest < -level)
        placeholders &= ~valid
    return Screening(corrupt, n_unsteady, mean, valid, placeholders, sample, sampled)


def _choose_voxels(volumes: Iterable[Array]) -> Integers:
    """Spread over the grid or, if most of it is masked out, over the rest."""
    voxels = np.arange(0)
    for volume in volumes:
        imaged = nonzero(volume).ravel("F")
        voxels = np.flatnonzero(imaged) if 0 < imaged.mean() < 0.5 else np.arange(imaged.size)
        if imaged.any():
            break
    return voxels[sample_voxels(len(voxels))]


def _summarise(
    volumes: Iterable[Array], sampled: Integers, skipped: Collection[int]
) -> tuple[Floats, Floats, Floats, Floats]:
    """The sample, and each voxel's mean, minimum and maximum. NaN spoils only the mean."""
    rows: list[Floats] = []
    with np.errstate(invalid="ignore"):
        for index, volume in enumerate(volumes):
            if index in skipped:
                continue
            if not rows:
                total, lowest, highest = volume.astype(float), volume.copy("K"), volume.copy("K")
            else:
                total += volume
                np.fmin(lowest, volume, out=lowest)
                np.fmax(highest, volume, out=highest)
            rows.append(volume.ravel("F")[sampled])
    return np.array(rows), total / len(rows), lowest, highest
