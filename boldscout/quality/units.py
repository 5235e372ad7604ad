"""The units of runs and maps, as far as their values show them."""

from collections.abc import Sequence

import numpy as np

from boldscout.arrays import Floats

#: Noise levels or map sizes that differ by more are in different units. Voxel size, smoothing
#: and coil account for a factor of up to about 3.
UNIT_RATIO = 5.0
_SAMPLED_VOXELS = 1000  #: tell whether a run has a baseline
_LEAST_BASELINE = 2.0  #: the median mean of a run that was not centred, in temporal SDs
_LEAST_MEAN = 0.01  #: of the median mean; a voxel with no signal would get enormous percentages


def has_baseline(series: Floats) -> bool:
    """Whether (time, voxels) still has its mean signal, which denoising often removes."""
    sample = series[:, :: max(1, series.shape[1] // _SAMPLED_VOXELS)]
    return bool(np.median(sample.mean(axis=0)) > _LEAST_BASELINE * np.median(sample.std(axis=0)))


def percent_factors(series: Floats) -> Floats:
    """(voxels,): what turns (time, voxels) into percent of each voxel's mean."""
    means = series.mean(axis=0, dtype=np.float64)
    return np.asarray(100 / np.maximum(means, _LEAST_MEAN * np.median(means)), np.float32)


def noise_level(series: Floats) -> float:
    """The median SD of voxels' noise in (time, voxels), from changes that slow signal misses."""
    sample = series[:, :: max(1, series.shape[1] // _SAMPLED_VOXELS)]
    spreads = np.diff(sample, axis=0).std(axis=0) / np.sqrt(2)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else 0.0


def out_of_scale(sizes: Sequence[float], ratio: float = UNIT_RATIO) -> dict[int, float]:
    """Sizes that are off from the median by a factor of `ratio` or more: position to factor.

    Sizes of zero are passed over.
    """
    known = sorted(size for size in sizes if size > 0)
    ratios = {i: size / known[(len(known) - 1) // 2] for i, size in enumerate(sizes) if size > 0}
    return {index: found for index, found in ratios.items() if not 1 / ratio < found < ratio}


def common_scales(noise: Sequence[float], in_percent: Sequence[bool]) -> list[float | None]:
    """For each of a person's runs, None if it becomes percent, or else the factor for its values.

    A centred run has lost the baseline that defines percent. It is given the noise level of the
    runs that have one or, if none has, of the other runs where it plainly differs from them.
    """
    if any(in_percent):
        target = float(np.median(np.compress(in_percent, noise)))
        return [
            None if percent else target / level if level else 1.0
            for level, percent in zip(noise, in_percent, strict=True)
        ]
    ratios = out_of_scale(noise)
    return [1 / ratios.get(index, 1.0) for index in range(len(noise))]


def times_as_large(ratio: float) -> str:
    """A ratio in words that compare: "12 times" or "1/12 of"."""
    return f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
