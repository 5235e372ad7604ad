"""How well preprocessing undoes simulated motion, misalignment, slice timing and distortion."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import table
from benchmarks.preprocess_study import Comparison, first_participant, preprocess
from boldscout.simulate.study import simulate_study

_STUDY: dict[str, Any] = {"subjects": 1, "runs": 2, "volumes": 40, "motion": 1.0, "signal": 5.0}
_STUDY |= {"conditions": 4, "categories": 4, "systems": 4}
_GEOMETRIES: dict[str, dict[str, Any]] = {
    "3.4 mm, 64×64×33": {"voxel_size": 3.4, "matrix": 64, "slices": 33},
    "4 mm, 2 sessions": {"voxel_size": 4.0, "sessions": 2, "runs": 1},
    "6 mm, as the demo": {},
}
_PAGE = """# Preprocessing: accuracy

All data are simulated (see [the simulator](../simulator.md)): a head with skull, EPI contrast, a
coil's shading and noise, out of line with its T1w image and with the template. The head is built
from the template, so an affine transform can fit it exactly, and these runs use
`--normalisation affine`. The warp is measured on [real heads](normalisation_accuracy.md).

## Motion and position

Each row is {seeds} people, each with 2 runs of 40 volumes; it gives the mean, and the worst person
in brackets. The first three figures are mean distances over the brain and all volumes, from the
transforms that were written. Motion counts within and between runs and sessions. The last is
measured in the preprocessed images: how far the centre of the voxels that respond lies from the
centre of the planted system, for the worst of each person's four.

{positions}

## Each correction

One person at 5 mm, preprocessed with and without a correction. "Explained" is the share of the
planted voxels' variance that the true responses explain. "Image error" is the root mean square
difference between the mean image and the true head.

{corrections}
"""


def _compare(study: Path, **settings: Any) -> Comparison:
    out = Path(tempfile.mkdtemp(dir=study.parent))
    person, _ = preprocess(first_participant(study), out, normalisation="affine", **settings)
    return Comparison(study, out, person)


def _positions(folder: Path, seeds: int) -> str:
    rows = []
    for name, options in _GEOMETRIES.items():
        errors = []
        for seed in range(seeds):
            comparison = _compare(simulate_study(folder / "study", **_STUDY | options, seed=seed))
            errors.append([*comparison.position_errors(), comparison.in_template()[0].max()])
        rows.append([name, *(f"{one.mean():.2f} ({one.max():.2f})" for one in np.array(errors).T)])
    header = ["Motion (mm)", "Motion left (mm)", "From MNI position (mm)", "System offset (mm)"]
    return table(["Acquisition", *header], rows)


def _corrections(folder: Path) -> str:
    cases = [("motion", "none"), ("slicetiming", "none")]
    cases += [("fieldmaps", kind) for kind in ("phasediff", "phases", "fieldmap", "epi")]
    rows = []
    for correction, fieldmap in cases:
        options = _STUDY | {"voxel_size": 5.0, "runs": 1, "volumes": 60, "fieldmap": fieldmap}
        study = simulate_study(folder / "study", **options)
        before, after = (_compare(study, ignore=each).in_template() for each in ((correction,), ()))
        name = correction if fieldmap == "none" else f"{correction}: {fieldmap}"
        rows.append(
            [name, f"{before[1]:.2f}", f"{after[1]:.2f}", f"{before[2]:.1f}%", f"{after[2]:.1f}%"]
        )
    header = ["Explained without", "Explained with", "Image error without", "Image error with"]
    return table(["Correction", *header], rows)


def run(seeds: int = 3) -> str:
    with tempfile.TemporaryDirectory() as folder:
        return _PAGE.format(
            seeds=seeds,
            positions=_positions(Path(folder), seeds),
            corrections=_corrections(Path(folder)),
        )
