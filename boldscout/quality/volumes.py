"""Volumes that hold no image, or a corrupt one."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from boldscout.arrays import Array, Booleans, Floats, Integers
from boldscout.phrases import counted, listed
from boldscout.quality.values import ROUNDING, bright_level

_SAMPLED_VOXELS = 4096  #: of a run, which are enough to judge its volumes
_FEWEST_VOLUMES = 5  #: fewer give no usual volume to compare with
_FEWEST_VOXELS = 16  #: fewer are no image
_LEAST_GAP = 0.01  #: the share of a volume that must be missing for the volume to be blamed
_BASELINE_RATIO = 3.0  #: an image is this much larger than its usual change, unless it is centred
_JUMP_RATIO = 5.0  #: a jump is this many times the usual change from one volume to the next,
_JUMP_FRACTION = 0.1  #: and this fraction of the image
_CENTRED_JUMP_RATIO = 20.0  #: the ratio where centring has left no image to compare with
_LONGEST_GLITCH = 3  #: volumes; a longer stretch with the usual histogram is a moved head
_GROSS_FRACTION = 0.4  #: a histogram that is off by this fraction of the image needs no jump
_LEAST_CORRELATION = 0.5  #: with the usual volume, as a fraction of what the others have
_UNSTEADY_GAINS = (1.05, 3.0)  #: the brightness of a dummy scan that jumps, over the steady state's


def sample_voxels(n_voxels: int) -> Integers:
    """A fixed choice of positions, in order. A regular one could fall on one plane of a grid."""
    count = min(n_voxels, _SAMPLED_VOXELS)
    return np.sort(np.random.default_rng(0).choice(n_voxels, count, replace=False))


def find_corrupt_volumes(series: Floats) -> tuple[list[int], int]:
    """Find the volumes of a run that are blank, incomplete, repeated or unlike the rest.

    Parameters
    ----------
    series : array of shape (time, voxels)
        The run, or a sample of its voxels. It may be raw, realigned or centred.

    Returns
    -------
    corrupt : list of int
        Their indices.
    n_unsteady : int
        How many volumes at the start are unlike the rest only in being brighter, as dummy scans
        are. They are not among `corrupt`.

    Examples
    --------
    >>> series = np.random.default_rng(0).normal(1000, 10, (40, 200))
    >>> series[0] *= 1.4
    >>> series[17] = 0
    >>> find_corrupt_volumes(series)
    ([17], 1)
    """
    if series.shape[1] > _SAMPLED_VOXELS:
        series = series[:, sample_voxels(series.shape[1])]
    finite = np.isfinite(series)
    values = np.where(finite, series, 0).astype(np.float64)
    imaged = values.any(axis=0)
    values, finite = values[:, imaged], finite[:, imaged]
    if values.shape[1] < _FEWEST_VOXELS:
        return [], 0
    corrupt = _blank(values) | _repeated(values)
    if np.count_nonzero(~corrupt) < _FEWEST_VOLUMES:
        return [], 0
    usual = _usual_volume(values[~corrupt])
    missing = ~finite
    if _has_baseline(usual, _usual_change(values[~corrupt])):
        missing |= (np.abs(values) <= ROUNDING * usual) & (usual > bright_level(usual))
    corrupt[~corrupt] = _incomplete(missing[~corrupt])
    values = np.where(missing, usual, values)
    unlike = np.zeros_like(corrupt)
    unlike[~corrupt] = _unlike(values[~corrupt], usual)
    gain = values @ usual / (usual @ usual or 1)
    brighter = (gain > _UNSTEADY_GAINS[0]) & (gain < _UNSTEADY_GAINS[1])
    n_unsteady = int(np.cumprod(unlike & brighter).sum())
    if n_unsteady and not _resemble(values, usual)[:n_unsteady].all():
        n_unsteady = 0
    return np.flatnonzero(corrupt | unlike)[n_unsteady:].tolist(), n_unsteady


def interpolate_volumes(series: Array, corrupt: Sequence[int]) -> None:
    """Replace volumes of (time, ...) in place, so that no filter or mean can spread them."""
    sound = np.setdiff1d(np.arange(len(series)), corrupt)
    for volume in corrupt:
        position = np.interp(volume, sound, np.arange(len(sound)))
        before, after = sound[int(position)], sound[int(np.ceil(position))]
        series[volume] = series[before] + float(position % 1) * (series[after] - series[before])


def spike_regressors(n_volumes: int, volumes: Sequence[int]) -> Floats:
    """(time, volumes): regressors that leave these volumes out of a fit."""
    spikes: Floats = np.equal.outer(np.arange(n_volumes), volumes).astype(np.float64)
    return spikes


def censored_volumes(confounds: Floats) -> Booleans:
    """(time,): the volumes that have a spike regressor among (time, confounds)."""
    marked = confounds != 0
    censored: Booleans = marked[:, marked.sum(axis=0) == 1].any(axis=1)
    return censored


def name_volumes(volumes: Iterable[int], most: int = 12) -> str:
    """Indices as people count them, from 1, with stretches as ranges: "4, 138-140"."""
    offsets = groupby(enumerate(sorted(volumes)), lambda pair: pair[1] - pair[0])
    stretches = [[volume + 1 for _, volume in pairs] for _, pairs in offsets]
    return listed((f"{s[0]}-{s[-1]}" if s[1:] else s[0] for s in stretches), most)


def corruption_notice(corrupt: Sequence[int], n_volumes: int) -> str:
    """What to tell the user, after the name of the run."""
    return (
        f"left out {counted(len(corrupt), 'volume')} of {n_volumes} with no image or a corrupt "
        f"one: {name_volumes(corrupt)} (counted from 1)."
    )


def _rms(values: Floats) -> Floats:
    size: Floats = np.sqrt(np.einsum("...v,...v->...", values, values) / values.shape[-1])
    return size


def _blank(values: Floats) -> Booleans:
    """One value throughout, up to rounding error."""
    spread = np.ptp(values, axis=1)
    blank: Booleans = spread <= ROUNDING * np.percentile(spread, 75, method="lower")
    return blank


def _repeated(values: Floats) -> Booleans:
    """Copies of the volume before, as padding leaves; none if most are, as in noiseless data."""
    repeated = np.r_[False, (values[1:] == values[:-1]).all(axis=1)]
    return np.asarray(repeated & (repeated.mean() < 0.5))


def _usual_volume(values: Floats) -> Floats:
    """The median of the volumes with signal, even if most of the run is noise."""
    levels = values.mean(axis=1)
    high = np.percentile(levels, 75, method="lower")
    if high > _BASELINE_RATIO * _usual_change(values):
        values = values[levels >= high / 2]
    usual: Floats = np.median(values[:: max(1, len(values) // 64)], axis=0)
    return usual


def _usual_change(values: Floats) -> float:
    return float(np.percentile(_rms(np.diff(values, axis=0)), 75, method="lower"))


def _has_baseline(usual: Floats, change: float) -> bool:
    return bool(_rms(usual) > _BASELINE_RATIO * change and usual.mean() > 0)


def _incomplete(missing: Booleans) -> Booleans:
    """A gap costs either its volume or its voxels. Choose what keeps the most values."""
    missing = missing[:, missing.mean(axis=0) < 0.5]
    counts = missing.sum(axis=1)
    counts[counts < max(2, _LEAST_GAP * missing.shape[1])] = 0
    order = np.argsort(counts, kind="stable")
    n_complete = missing.shape[1] - np.logical_or.accumulate(missing[order]).sum(axis=1)
    kept_values = n_complete * np.arange(1, len(order) + 1)
    fewest_kept = max(int(np.count_nonzero(counts == 0)), 1)
    n_kept = fewest_kept + int(kept_values[fewest_kept - 1 :].argmax())
    return np.isin(np.arange(len(order)), order[n_kept:])


def _unlike(values: Floats, usual: Floats) -> Booleans:
    """Far from the usual volume in a way that neither a response nor a moved head explains.

    A response comes and goes gradually, and a head that moves keeps its histogram.
    """
    change = _usual_change(values)
    has_baseline = _has_baseline(usual, change)
    threshold = _CENTRED_JUMP_RATIO * change
    if has_baseline:
        threshold = max(_JUMP_RATIO * change, _JUMP_FRACTION * float(_rms(usual)))
    far = _rms(values - usual) > threshold
    if not far.any() or change == 0:
        return np.zeros_like(far)
    stretch = np.r_[0, np.cumsum(_rms(np.diff(values, axis=0)) > threshold)]
    length = np.bincount(stretch)[stretch]
    histogram_shift = _rms(np.sort(values, axis=1) - np.sort(usual))
    unlike = length <= _LONGEST_GLITCH
    unlike |= (histogram_shift > threshold) & (length < len(values) / 2)
    if has_baseline:
        unlike |= (histogram_shift > _GROSS_FRACTION * _rms(usual)) | ~_resemble(values, usual)
    return np.asarray(far & unlike)


def _resemble(values: Floats, usual: Floats) -> Booleans:
    """Whether each volume shows the usual anatomy. All do where there is none to show."""
    centred, pattern = values - values.mean(axis=1, keepdims=True), usual - usual.mean()
    sizes = np.maximum(_rms(centred) * _rms(pattern), np.finfo(float).tiny)
    correlations = centred @ pattern / len(pattern) / sizes
    typical = np.median(correlations)
    return np.asarray((correlations > _LEAST_CORRELATION * typical) | (typical < 0.5))
