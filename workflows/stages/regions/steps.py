"""The step that writes an analysis's tables again, with the regions of its findings."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from boldscout.arrays import Floats, Integers
from boldscout.atlases import anatomical_atlas, network_atlas
from boldscout.derivatives.tables import read_table, write_with_columns
from boldscout.evaluation.regions import count_voxels, name_extents, name_points, nearest_regions
from boldscout.geometry import Geometry
from boldscout.inputs.atlas import read_atlas

_COLUMNS = {
    "region": "The atlas's region at x, y and z, or those with the largest shares of its voxels.",
    "nearest_network": "The network of Yeo et al. (2011) that it overlaps most.",
    "network_overlap": "The Dice coefficient of the two, within the cortex.",
}


def name_regions(
    out: Path, *, results: Sequence[Path], atlas: tuple[Path, Path] | None, as_networks: bool
) -> None:
    regions = read_atlas(*atlas) if atlas else anatomical_atlas()
    tables = (path for folder in results for path in sorted(folder.glob("group/*.tsv")))
    for path in tables:
        if not (kind := re.search(r"_(desc-[^_]+)_(summary|peaks)\.tsv$", path.name)):
            continue
        table, added = read_table(path), dict[str, Any]()
        if {"x", "y", "z"} <= set(table):
            added["region"] = name_points(regions, table[["x", "y", "z"]].to_numpy(float))
        elif kind[2] == "summary" and (files := _label_files(results, kind[1])):
            rows = table["index"].to_numpy(int) - 1
            n_findings = rows.max(initial=-1) + 1
            counts = count_voxels(regions, _places(files), n_findings)[rows]
            if not counts.any():
                continue
            added["region"] = name_extents(regions, counts)
            if as_networks:
                counts = count_voxels(network_atlas(), _places(files), n_findings)[rows]
                nearest = nearest_regions(network_atlas(), counts)
                added["nearest_network"], added["network_overlap"] = nearest
        if added:
            write_with_columns(path, out / "group" / path.name, added, _COLUMNS)


def _label_files(results: Sequence[Path], desc: str) -> list[Path]:
    """The participants' label maps, or else the group's."""
    for owner in ("sub-*/func", "group"):
        pattern = f"{owner}/*_{desc}_dseg*.nii*"
        if files := [path for folder in results for path in sorted(folder.glob(pattern))]:
            return files
    return []


def _places(files: Sequence[Path]) -> Iterator[tuple[Floats, Integers]]:
    for file in files:
        labelled = Geometry.load(file)
        if (places := labelled.coordinates()) is not None:
            yield places, labelled.read(file).astype(int) - 1
