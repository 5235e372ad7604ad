"""Where findings lie, in the words of an atlas."""

from collections.abc import Iterable

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.atlases import Atlas

NO_REGION = "outside the atlas"
_MOST_REGIONS = 3
_LEAST_SHARE = 0.05  #: of a finding's voxels, for a region after the first to be named
_ONE_SIDED = 0.85  #: of its voxels in a region, for the side to be named
_MIDLINE = 4.0  #: mm; a point nearer to it is on neither side


def name_points(atlas: Atlas, points: Floats) -> list[str]:
    """The region of each of (points, 3) in mm."""
    return [
        _name(atlas, label, 0.5 if abs(x) < _MIDLINE else float(x < 0))
        for label, x in zip(atlas.label(points), points[:, 0], strict=True)
    ]


def count_voxels(
    atlas: Atlas, maps: Iterable[tuple[Floats, Integers]], n_findings: int
) -> Integers:
    """(findings, regions + 1, 2): voxels on the right and on the left, summed over label maps.

    A map is its voxels' places and their findings, counted from 0. The last region is none.
    """
    counts = np.zeros((n_findings, len(atlas.names) + 1, 2), int)
    for places, findings in maps:
        np.add.at(counts, (findings, atlas.label(places), (places[:, 0] < 0).astype(int)), 1)
    return counts


def name_extents(atlas: Atlas, counts: Integers) -> list[str]:
    """From `count_voxels`, the regions that hold most of each finding, with their shares."""
    names = []
    for by_side in counts:
        shares = by_side[:-1].sum(axis=1) / max(by_side.sum(), 1)
        order = np.argsort(-shares, kind="stable")[:_MOST_REGIONS]
        named = [
            f"{_name(atlas, at, by_side[at, 1] / by_side[at].sum())} {shares[at]:.0%}"
            for at in order
            if shares[at] >= _LEAST_SHARE or (at == order[0] and shares[at])
        ]
        names.append("; ".join(named) or (NO_REGION if by_side.any() else "n/a"))
    return names


def nearest_regions(atlas: Atlas, counts: Integers) -> tuple[list[str], Floats]:
    """The region that each finding overlaps most, and their Dice coefficient within the atlas."""
    shared = counts[:, :-1].sum(axis=2)
    dice = 2 * shared / np.maximum(shared.sum(axis=0) + shared.sum(axis=1, keepdims=True), 1)
    return [atlas.names[row.argmax()] if row.any() else NO_REGION for row in dice], dice.max(axis=1)


def _name(atlas: Atlas, label: int, share_on_left: float) -> str:
    if label < 0:
        return NO_REGION
    name = atlas.names[label]
    has_sides = atlas.is_bilateral and not name.startswith("vermis")
    if not has_sides or max(share_on_left, 1 - share_on_left) < _ONE_SIDED:
        return name
    return f"{'left' if share_on_left > 0.5 else 'right'} {name}"
