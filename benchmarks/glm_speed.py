"""From preprocessed runs on disk to effects and mask on disk, against nilearn."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from nilearn.glm.first_level import FirstLevelModel

from benchmarks.glm_data import condition_names, simulate_run
from benchmarks.harness import isolated, table, timed
from boldscout.blas import serial_blas
from boldscout.derivatives.images import save_image, write_map
from boldscout.geometry import Geometry
from boldscout.inputs.confounds import MOTION_COLUMNS
from boldscout.inputs.study import BoldRun, Event, Participant, Task
from boldscout.preprocess.series import events_table
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages.effects.graph import init_participant_wf

_N_CONDITIONS = 16
_T_R = 2.0
_TIMINGS = 6


def write_participant(
    folder: Path, shape: tuple[int, int, int], n_volumes: int, n_runs: int
) -> Participant:
    """An ellipsoid brain in which a tenth of the voxels respond, with faint noise around it."""
    rng = np.random.default_rng(0)
    axes = np.meshgrid(*(np.linspace(-1.1, 1.1, length) for length in shape), indexing="ij")
    brain = Geometry(np.linalg.norm(axes, axis=0) < 1, np.diag([3.0, 3.0, 3.5, 1.0]))
    effects = np.zeros((brain.n_voxels, _N_CONDITIONS), dtype=np.float32)
    effects[: brain.n_voxels // 10] = rng.uniform(0, 4, (brain.n_voxels // 10, _N_CONDITIONS))
    runs = []
    for number in range(1, n_runs + 1):
        run = simulate_run(rng, effects, n_volumes, t_r=_T_R, noise="graded")
        grid = rng.integers(0, 20, (*shape, n_volumes), dtype=np.int16)
        grid[brain.mask] = np.rint(10 * run.bold.T)
        image = save_image(folder / f"run-{number}.nii.gz", nib.Nifti1Image(grid, brain.affine))
        motion = pd.DataFrame(
            rng.normal(0, 0.02, (n_volumes, 6)).cumsum(axis=0), columns=MOTION_COLUMNS
        )
        confounds = folder / f"run-{number}.tsv"
        motion.to_csv(confounds, sep="\t", index=False)
        events = tuple(Event(*row) for row in run.events.itertuples(index=False))
        runs.append(BoldRun({"run": str(number)}, (image,), _T_R, events, confounds=confounds))
    mask = write_map(folder / "mask", brain, np.ones(brain.n_voxels, dtype=bool), {})
    return Participant("01", "speed", tuple(runs), mask=mask)


def time_boldscout(participant: Participant, folder: Path, repeats: int = 1) -> float:
    out = Path(tempfile.mkdtemp(dir=folder))
    participant = replace(participant, runs=participant.runs * repeats)
    # Repeated noise looks like a response, and raises p to about this power.
    settings = Settings(folder, out, mask_p=Settings.mask_p**repeats)
    task = Task(participant.task, (participant,))
    (step,) = init_participant_wf(participant, settings, task).steps
    with serial_blas():
        return timed(lambda: step.function(out, **step.arguments))[0]


def time_nilearn(participant: Participant, folder: Path) -> float:
    def fit() -> None:
        model = FirstLevelModel(
            t_r=_T_R,
            hrf_model="spm",
            high_pass=Settings.high_pass,
            smoothing_fwhm=Settings.smoothing_fwhm,
            mask_img=participant.mask,
            n_jobs=2,
        ).fit(
            [run.images[0] for run in participant.runs],
            [events_table(run.events or ()) for run in participant.runs],
            [pd.read_csv(run.confounds, sep="\t") for run in participant.runs],
        )
        for name in condition_names(_N_CONDITIONS):
            effect = model.compute_contrast(name, output_type="effect_size")
            effect.to_filename(folder / f"{name}.nii.gz")
        omnibus = [np.eye(_N_CONDITIONS, design.shape[1]) for design in model.design_matrices_]
        model.compute_contrast(omnibus, "F", "p_value").to_filename(folder / "p.nii.gz")

    with warnings.catch_warnings(action="ignore"):
        seconds = timed(fit)[0]
    # Idle workers would keep this process alive for minutes.
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    return seconds


def run(shape: tuple[int, int, int] = (64, 64, 33), n_volumes: int = 300, n_runs: int = 8) -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        participant = write_participant(folder, shape, n_volumes, n_runs)
        assert participant.mask is not None
        n_voxels = Geometry.load(participant.mask).n_voxels
        results = [
            ("nilearn `FirstLevelModel`", n_runs, *isolated(time_nilearn, participant, folder)),
        ]
        before = [isolated(time_boldscout, participant, folder) for _ in range(_TIMINGS // 2)]
        many = isolated(time_boldscout, participant, folder, 10)
        after = [isolated(time_boldscout, participant, folder) for _ in range(_TIMINGS // 2)]
    results.append(("boldscout", n_runs, *np.mean(before + after, axis=0)))
    results.append(("boldscout", 10 * n_runs, *many))
    peer, ours, tenfold = (seconds for *_, seconds in results)
    rows = [(who, count, f"{seconds:.1f}", f"{peak:.2f}") for who, count, peak, seconds in results]
    return f"""# Speed of the participant-level GLM

A simulated participant has {n_runs} preprocessed runs of {"×".join(map(str, shape))}×{n_volumes}
(gzipped int16, {n_voxels:,} brain voxels), {_N_CONDITIONS} conditions and six motion confounds.
Both programs read the runs, smooth them, fit the same design with autoregressive noise, and write
each condition's effect and the omnibus F test. boldscout, with default settings, also learns the
HRF and writes the sufficient statistics. It works on one core, as it does in a workflow; nilearn
has `n_jobs=2`. Memory is the peak of the main process. The last row reads each run ten times,
with `--mask-p` raised to the tenth power so that the repeated noise stays out of the mask. The
row above it is the mean of {_TIMINGS} timings, half of them before it and half after.

{table(["Program", "Runs", "Seconds", "Peak memory (GB)"], rows)}

boldscout is {peer / ours:.1f} times as fast as nilearn. Ten times the runs take
{tenfold / ours:.1f} times as long. Runs wait in scratch files, so that memory does not grow; those
that leave the system's file cache are read from the disk again.
"""
