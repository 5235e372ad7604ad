"""Moving the slices of a run to one moment, by windowed sinc interpolation."""

from collections.abc import Sequence

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import Problem
from boldscout.inputs.study import BoldRun

_LOBES = 32  #: of the Lanczos window, to either side; with so many, white noise stays nearly white
_BLOCK = 64  #: volumes that one matrix product gives


def slice_reference_time(slice_times: Sequence[float]) -> float:
    """The time that all slices are moved to: halfway through their acquisition."""
    return (min(slice_times) + max(slice_times)) / 2


def correct_slice_timing(series: Floats, run: BoldRun, dummy_scans: int) -> None:
    """Shift each slice's series to the reference time, in place.

    Dummy scans are left as they are: their brightness would ring through the rest.
    """
    if len(run.slice_times) != series.shape[run.slice_axis]:
        cause = (
            f"it has {series.shape[run.slice_axis]} slices, "
            f"but its SliceTiming lists {len(run.slice_times)}"
        )
        remedy = "Correct the sidecar, or pass --ignore slicetiming"
        raise Problem(run.images[0], cause, remedy).error()
    reference = slice_reference_time(run.slice_times)
    slices = np.moveaxis(series[..., dummy_scans:], run.slice_axis, 0)
    for own, time in zip(slices, run.slice_times, strict=True):
        if time != reference:
            _shift(own.T, (reference - time) / run.t_r)


def _shift(series: Floats, by: float) -> None:
    """Replace (time, ...) by its values `by` volumes later. Its ends are mirrored."""
    lags = np.arange(_BLOCK + 2 * _LOBES) - _LOBES - np.arange(_BLOCK)[:, None] - by
    weights = np.sinc(lags) * np.sinc(lags / _LOBES) * (np.abs(lags) < _LOBES)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    padded = series[np.pad(np.arange(len(series)), _LOBES, "symmetric")]
    for start in range(0, len(series), _BLOCK):
        block, near = series[start : start + _BLOCK], padded[start : start + _BLOCK + 2 * _LOBES]
        shifted = weights[: len(block), : len(near)] @ near.reshape(len(near), -1)
        block[...] = shifted.reshape(block.shape)
