"""Anatomical CompCor (Behzadi et al., 2007), with fMRIPrep's columns and sidecar entries."""

from typing import Any

import numpy as np

from boldscout.arrays import Array, Booleans, Floats

_VARIANCE_KEPT = 0.5  #: as in fMRIPrep
_PREFIXES = {"combined": "a", "CSF": "c", "WM": "w"}


def compcor(
    series: Array, tissues: dict[str, Booleans], drift: Floats, kept: Booleans
) -> tuple[dict[str, Floats], dict[str, dict[str, Any]]]:
    """Columns of components from (time, voxels) series, and what the sidecar says of each.

    Only the `kept` volumes count, after the (time, cosines) `drift` is removed. The others are 0.
    """
    white, fluid = tissues["white_matter"], tissues["csf"]
    basis = np.linalg.qr(np.column_stack([np.ones(len(series)), drift])[kept])[0]
    columns: dict[str, Floats] = {}
    about: dict[str, dict[str, Any]] = {}
    for mask, voxels in {"combined": white | fluid, "CSF": fluid, "WM": white}.items():
        noise = series[np.ix_(kept, voxels)].astype(float)
        noise -= basis @ (basis.T @ noise)
        noise /= np.maximum(noise.std(axis=0), 1e-12)
        if not noise.any():
            continue
        powers, courses = (part[..., ::-1] for part in np.linalg.eigh(noise @ noise.T))
        shares = powers / powers.sum()
        for index in range(1 + np.searchsorted(shares.cumsum(), _VARIANCE_KEPT)):
            name, course = f"{_PREFIXES[mask]}_comp_cor_{index:02d}", courses[:, index]
            columns[name] = np.zeros(len(series))
            columns[name][kept] = course * np.sign(course[np.abs(course).argmax()])
            about[name] = {
                "Method": "aCompCor",
                "Mask": mask,
                "Retained": True,
                "VarianceExplained": float(shares[index]),
                "CumulativeVarianceExplained": float(shares[: index + 1].sum()),
            }
    return columns, about
