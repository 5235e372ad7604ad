"""Affine transforms as ITK's text files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from boldscout.arrays import Floats
from boldscout.derivatives.atomic import write_text

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_transforms(path: Path, matrices: Sequence[Floats] | Floats) -> None:
    """In ITK's text format, which ANTs and nitransforms read.

    For a file named from-A_to-B, each matrix takes a position in B to A, as resampling needs.
    """
    lines = ["#Insight Transform File V1.0"]
    for number, matrix in enumerate(matrices):
        lps = _RAS_TO_LPS @ matrix @ _RAS_TO_LPS
        parameters = " ".join(f"{value:.9g}" for value in [*lps[:3, :3].ravel(), *lps[:3, 3]])
        lines += [f"#Transform {number}", "Transform: AffineTransform_float_3_3"]
        lines += [f"Parameters: {parameters}", "FixedParameters: 0 0 0"]
    write_text(path, "\n".join(lines) + "\n")


def read_transforms(path: Path) -> Floats:
    """(n, 4, 4): what `write_transforms` was given."""
    lines = [line for line in path.read_text().splitlines() if line.startswith("Parameters:")]
    rows = np.array([line.split()[1:] for line in lines], dtype=float)
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
    in_ras: Floats = _RAS_TO_LPS @ matrices @ _RAS_TO_LPS
    return in_ras
