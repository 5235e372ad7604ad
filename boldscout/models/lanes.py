"""Arrays in the layout that the binary models' kernels read: rows of whole vectors."""

import numpy as np

from boldscout.arrays import Floats

LANES = 16  #: floats in a vector


def padded(values: Floats, fill: float = 0.0, dtype: type = np.float32) -> Floats:
    """A copy whose last axis is filled up to a multiple of `LANES`."""
    length = values.shape[-1]
    result: Floats = np.full((*values.shape[:-1], length + -length % LANES), fill, dtype=dtype)
    result[..., :length] = values
    return result
