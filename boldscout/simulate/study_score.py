"""How well boldscout's outputs recover the truth of a simulated study."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from boldscout.arrays import Floats, Integers
from boldscout.errors import Problem
from boldscout.preprocess.volume import Volume
from boldscout.simulate.study import TASK
from boldscout.simulate.study_files import TRUTH, is_simulated

_HRF_TABLE = f"task-{TASK}_desc-systems_hrf.tsv"


@dataclass(frozen=True)
class Recovery:
    adjusted_rand_index: float  #: over the planted voxels that got a label, all subjects together
    coverage: float  #: the fraction of planted voxels that got a label
    systems_found: int
    systems_planted: int
    hrf_peak_errors: dict[str, float]  #: estimated minus true, in s, for each subject

    def __str__(self) -> str:
        lines = [
            f"Adjusted Rand index  {self.adjusted_rand_index:.3f}"
            f" (on the {self.coverage:.0%} of planted voxels that were found responsive)",
            f"Systems found        {self.systems_found} ({self.systems_planted} planted)",
        ]
        if self.hrf_peak_errors:
            errors = np.abs(list(self.hrf_peak_errors.values()))
            mean, most = errors.mean(), errors.max()
            lines.append(f"HRF peak error       {mean:.2f} s on average, {most:.2f} s at most")
        return "\n".join(lines)


def read_truth(study: Path) -> dict[str, Any]:
    """The options, the systems' centres and each head's position."""
    if not is_simulated(study) or not (study / TRUTH / "truth.json").is_file():
        remedy = "Name the folder that boldscout-simulate wrote"
        raise Problem(study, "this is not a complete simulated study", remedy).error()
    record: dict[str, Any] = json.loads((study / TRUTH / "truth.json").read_text("utf-8"))
    return record


def score_recovery(study: Path, derivatives: Path) -> Recovery:
    """Compare the systems analysis in `derivatives` with what was planted in `study`."""
    record = read_truth(study)
    profiles = derivatives / "group" / f"task-{TASK}_desc-systems_profiles.tsv"
    maps = sorted(derivatives.glob(f"sub-*/func/sub-*_task-{TASK}_*desc-systems_dseg.nii.gz"))
    if not maps or not profiles.is_file():
        remedy = f"Run `boldscout {study} {derivatives} group` first"
        raise Problem(derivatives, "there is no systems analysis here", remedy).error()
    pairs = []
    for path in maps:
        subject = path.name.split("_")[0]
        if subject not in record["ScannerToMNI"]:
            raise Problem(path, f"{study} has no {subject}", "Analyse this study again").error()
        to_mni = np.array(record["ScannerToMNI"][subject]["Sessions"][0])
        planted = next((study / TRUTH / subject).glob(f"*_task-{TASK}_*_dseg.nii.gz"))
        pairs.append(_label_pairs(planted, path, np.eye(4) if "_space-" in path.name else to_mni))
    true, found = np.concatenate(pairs, axis=1)
    return Recovery(
        float(adjusted_rand_score(true[found > 0], found[found > 0])) if found.any() else 0.0,
        float(np.mean(found > 0)),
        len(pd.read_csv(profiles, sep="\t")),
        record["Options"]["systems"],
        _peak_errors(study / TRUTH / "hrf.tsv", profiles.with_name(_HRF_TABLE)),
    )


def _label_pairs(planted: Path, estimated: Path, estimate_to_mni: Floats) -> Integers:
    """(2, planted voxels): the true and the estimated label."""
    true, found = (
        Volume(np.asarray(image.dataobj, dtype=np.int32), image.affine)
        for image in map(nib.load, (planted, estimated))
    )
    labels = true.on(found.grid, estimate_to_mni, order=0).data
    return np.array([labels[labels > 0], found.data[labels > 0]])


def _peak_errors(planted: Path, estimated: Path) -> dict[str, float]:
    if not estimated.is_file():
        return {}
    true, found = (pd.read_csv(path, sep="\t", index_col="time") for path in (planted, estimated))
    return {name: _peak(found[name]) - _peak(true[name]) for name in found if name in true}


def _peak(hrf: pd.Series) -> float:
    """The top of the parabola through the highest sample and its neighbours."""
    top = int(np.argmax(hrf))
    if top in (0, len(hrf) - 1):
        return float(hrf.index[top])
    around = hrf.iloc[top - 1 : top + 2]
    curvature, slope, _ = np.polyfit(around.index, around, 2)
    return float(-slope / (2 * curvature))
