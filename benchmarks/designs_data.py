"""Public studies' own events, with small simulated images in which systems are planted."""

import shutil
import tarfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldscout.arrays import Floats
from boldscout.glm.design import condition_regressors
from boldscout.glm.hrf import hrf_basis
from boldscout.inputs import read_study
from boldscout.inputs.study import BoldRun
from boldscout.preprocess.series import events_table

N_SYSTEMS = 3
UNITS = 10  #: of a modulator, which change the response as much as conditions differ
BRAIN = np.pad(np.ones((6, 6, 4), bool), 2)
SYSTEM = np.arange(BRAIN.sum()) % N_SYSTEMS  #: of each brain voxel
SHIFTED = np.arange(BRAIN.sum()) // N_SYSTEMS % 2  #: half of each system has the baseline shifts
#: The images are too small to register, and have no slices to time.
AS_THEY_ARE = ("--ignore", "motion", "slicetiming", "fieldmaps", "--smoothing-fwhm", "0")
QUICK = ("--skip-bids-validation", "--n-permutations", "0", "--reproducibility", "none")


def unpack(archive: Path, folder: Path, *names: str) -> None:
    with tarfile.open(archive) as opened:
        members = [m for m in opened if not names or set(names) & set(Path(m.name).parts[:2])]
        opened.extractall(folder, members, filter="tar")


def response(name: str) -> Floats:
    """Each brain voxel's response to a condition, in percent."""
    return np.random.default_rng(zlib.crc32(name.encode())).normal(1, 1, N_SYSTEMS)[SYSTEM]


def slope(name: str) -> Floats:
    """The same for a modulator, for each of its units."""
    return (response(name) - 1) / UNITS


def fill(study: Path, baseline_shift: float = 0.0, noise: float = 0.5, **options: Any) -> None:
    """Write the images of the runs that `read_study` finds with `options`.

    Each task adds a response of its own to all its events in the SHIFTED voxels, with the
    standard deviation `baseline_shift`. That and the white `noise` are in percent.
    """
    for folder in [*study.glob("sub-*/**/anat"), *study.glob("sub-*/**/fmap")]:
        shutil.rmtree(folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = read_study(study, open_images=False, skip_bids_validation=True, **options)
    for seed, run in enumerate(run for task in found.tasks for run in task.runs):
        percent = _signal(run, baseline_shift)
        percent += np.random.default_rng(seed).normal(0, noise, percent.shape)
        data = np.zeros((*BRAIN.shape, len(percent)), np.float32)
        data[BRAIN] = 1000 + 10 * percent.T
        image = nib.Nifti1Image(data, np.diag([3.0, 3.0, 3.0, 1.0]))
        image.header["pixdim"][4] = run.t_r
        run.images[0].unlink()
        image.to_filename(run.images[0])


def _signal(run: BoldRun, baseline_shift: float) -> Floats:
    events = (*(run.events or ()), *run.nuisance_events)
    end = max(event.onset + event.duration for event in events)
    times = run.t_r * np.arange(int((end + 15) / run.t_r), dtype=float)
    shift = baseline_shift * SHIFTED * (response(run.entities["task"])[0] - 1)
    signal = np.zeros((len(times), len(SYSTEM)))
    for rows, effect in [(events, lambda name: response(name) + shift), (run.modulations, slope)]:
        names, regressors = condition_regressors(events_table(rows), times, hrf_basis("canonical"))
        for name, regressor in zip(names, regressors[..., 0].T, strict=True):
            signal += np.outer(regressor, effect(name))
    return signal


def found_systems(out: Path, subject: str) -> Floats:
    (path,) = out.glob(f"sub-{subject}/func/*desc-systems_dseg.nii.gz")
    return np.asarray(nib.load(path).dataobj)[BRAIN]  # type: ignore[attr-defined]
