"""Place each voxel by the voxels that it correlates with: its connectivity profile.

Weak and negative correlations follow the state of a recording, so they are left out. Partitions of
the profiles agree better between recordings than partitions of the time courses do.
"""

import numpy as np

from boldscout.arrays import Floats, Integers

#: A profile holds the cosines to about this many voxels of the sample.
_N_TARGETS = 500
#: Voxels whose profiles are held at once: 1 MB, which stays in the cache.
_BLOCK = 512


def profile_scores(directions: Floats, sample: Integers) -> Floats:
    """From (voxels, dimensions) unit vectors, as many principal components of their profiles."""
    targets = directions[sample[:: -(-len(sample) // _N_TARGETS)]]
    sampled = profiles(directions[sample], targets)
    mean = sampled.mean(axis=0)
    sampled -= mean
    axes = np.linalg.eigh(sampled.T @ sampled)[1][:, ::-1][:, : directions.shape[1]].copy()
    blocks = np.array_split(directions, -(-len(directions) // _BLOCK))
    scores: Floats = np.concatenate([profiles(block, targets) @ axes for block in blocks])
    scores -= mean @ axes
    return scores


def profiles(directions: Floats, targets: Floats) -> Floats:
    """(voxels, targets) the squares of the positive cosines, scaled to a length of 1."""
    values: Floats = directions @ targets.T
    np.square(np.maximum(values, 0, out=values), out=values)
    lengths = np.sqrt(np.vecdot(values, values))[:, None]
    values /= np.where(lengths > 0, lengths, 1)
    return values
