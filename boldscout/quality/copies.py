"""The same data under two names, told by content."""

import hashlib
from collections.abc import Sequence

import numpy as np

from boldscout.arrays import Array, Floats

_SIGNS = 256  #: in a run's signature
_EARLY_STEPS = 48  #: the signature looks no further, so that a shortened copy has it too
_FEWEST_COMPARED = 60  #: signs that are zero in neither run; chance agreement is then under 1e-12
_LEAST_AGREEMENT = 0.95  #: of those signs; independent runs have a half
_RANKED = 128  #: values of a map, whose order noise of a hundredth of their spread would change
_FEWEST_RANKED = 40  #: distinct values; the order of fewer may be that of a picture without noise


def run_signature(series: Floats) -> str:
    """Whether fixed voxels of (time, voxels) rise or fall at fixed times, as "+", "-" and "0".

    Noise decides these signs, and scaling, centring or another data type keeps them.
    """
    rng = np.random.default_rng(0)
    times = rng.integers(_EARLY_STEPS, size=_SIGNS) % (len(series) - 1)
    voxels = rng.integers(series.shape[1], size=_SIGNS)
    after, before = series[times + 1, voxels], series[times, voxels]
    return "".join(np.select([after > before, after < before], ["+", "-"], "0"))


def copied_runs(signatures: Sequence[str]) -> list[list[int]]:
    """The positions of the runs in each set of copies."""
    letters = np.array([list(signature) for signature in signatures]).reshape(-1, _SIGNS)
    signs = (letters == "+").astype(np.float32) - (letters == "-")
    compared = np.abs(signs) @ np.abs(signs).T
    agreeing = (compared + signs @ signs.T) / 2
    same = (compared >= _FEWEST_COMPARED) & (agreeing >= _LEAST_AGREEMENT * compared)
    np.fill_diagonal(same, True)
    return _repeated(same.argmax(axis=1).tolist())


def map_signature(values: Array) -> str:
    """A digest of the order of fixed voxels' values, which a change of unit keeps.

    It is the same whether 0 or NaN marks the background.
    """
    plain = np.nan_to_num(values.astype(np.float32)).ravel() + np.float32(0)  # turns -0 into 0
    voxels = np.flatnonzero(plain)
    voxels = voxels[:: 1 + len(voxels) // _RANKED]
    distinct, ranks = np.unique(plain[voxels], return_inverse=True)
    content = np.r_[voxels, ranks] if len(distinct) >= _FEWEST_RANKED else plain
    return hashlib.sha256(content.tobytes()).hexdigest()[:16]


def copied_maps(signatures: Sequence[str]) -> list[list[int]]:
    """The positions of the maps in each set of copies."""
    return _repeated(signatures)


def _repeated(keys: Sequence[object]) -> list[list[int]]:
    positions: dict[object, list[int]] = {}
    for index, key in enumerate(keys):
        positions.setdefault(key, []).append(index)
    return [same for same in positions.values() if len(same) > 1]
