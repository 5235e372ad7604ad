"""Whether a spatial model has left out a cluster that the plain t map finds."""

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

from boldscout.arrays import Floats

#: The family-wise error rate of the two-sided, Bonferroni-corrected test of each voxel.
_ALPHA = 0.05
#: Fewer significant voxels are no cluster: in real noise, single ones pass more often than _ALPHA.
_FEWEST_VOXELS = 5
_MOST_NAMED = 3


def missed_clusters(
    t: Floats,
    dof: float,
    affine: Floats,
    centres: Floats,
    radii: Floats,
    signs: Floats | None = None,
) -> pd.DataFrame:
    """The significant clusters of a t volume (NaN outside the brain) that no sphere reaches.

    `centres` (n, 3) and `radii` (n,) are in mm. With `signs`, a sphere counts only for clusters of
    its sign. The columns are the peak's x, y, z and t, and `n_voxels`. The largest comes first.
    """
    limit = stats.t.isf(_ALPHA / 2 / max(np.isfinite(t).sum(), 1), dof)
    rows = []
    for sign in (1, -1):
        spheres = np.ones(len(radii), dtype=bool) if signs is None else np.sign(signs) == sign
        labels, _ = ndimage.label(sign * t > limit)
        for voxels in ndimage.value_indices(labels, ignore_value=0).values():
            places = apply_affine(affine, np.transpose(voxels))
            reached = cdist(places, centres[spheres]) <= radii[spheres]
            if len(places) >= _FEWEST_VOXELS and not reached.any():
                peak = np.argmax(sign * t[voxels])
                rows.append((*places[peak], t[voxels][peak], len(places)))
    table = pd.DataFrame(rows, columns=[*"xyz", "t", "n_voxels"])
    return table.sort_values("n_voxels", ascending=False, kind="stable", ignore_index=True)


def describe_clusters(clusters: pd.DataFrame) -> str:
    """The largest of `missed_clusters`, for a warning."""
    named = "; ".join(
        f"{row.n_voxels} voxels with t = {row.t:.1f} at ({row.x:.0f}, {row.y:.0f}, {row.z:.0f}) mm"
        for row in clusters.head(_MOST_NAMED).itertuples()
    )
    others = len(clusters) - _MOST_NAMED
    return f"{named}; and {others} more" if others > 0 else named
