"""Simulated images for studies whose own images are empty."""

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import zoom

from boldscout.glm.design import condition_regressors
from boldscout.glm.hrf import hrf_basis


def mean_head(study, n_slices=None):
    """The mean of a simulated study's first run, with `n_slices` slices if given."""
    image = nib.load(min(study.rglob("*_bold.nii.gz")))
    mean = image.get_fdata().mean(axis=3)
    n_slices = n_slices or mean.shape[2]
    stretch = np.diag([1, 1, (mean.shape[2] - 1) / (n_slices - 1), 1])
    resliced = zoom(mean, (1, 1, n_slices / mean.shape[2]), order=1)
    return nib.Nifti1Image(resliced.astype(np.float32), image.affine @ stretch)


def side(shape):
    """0 or 1, in a checkerboard of cubes. Larger patches would pass for head motion."""
    return (np.indices(shape) // 2).sum(axis=0) % 2


def signal(run, n_volumes, shape, seed):
    """(*shape, time) in percent. Side 0 follows the run's first condition and side 1 its second;
    without events, each side has a slow time course of its own."""
    rng = np.random.default_rng(seed)
    times = run.start_time + run.t_r * np.arange(n_volumes)
    if run.events:
        events = pd.DataFrame(run.events, columns=["onset", "duration", "trial_type"])
        courses = condition_regressors(events, times, hrf_basis("canonical"))[1][:, :2, 0].T
        courses = 2 * courses / courses.max(axis=1, keepdims=True)
    else:
        courses = np.sin(np.outer([0.2, 0.33], times))
    return courses[side(shape)] + rng.normal(0, 0.5, (*shape, n_volumes))


def count_for(run):
    """Enough volumes for the run's events."""
    return int((run.events[-1].onset + 20) / run.t_r) if run.events else 50


def fill_run(run, head, seed, n_volumes=None):
    percent = signal(run, n_volumes or count_for(run), head.shape, seed)
    series = head.get_fdata()[..., None] * (1 + percent / 100)
    for path, echo_time in zip(run.images, run.echo_times or [0], strict=True):
        image = nib.Nifti1Image((series * np.exp(-echo_time / 0.04)).astype("f4"), head.affine)
        image.header["pixdim"][4] = run.t_r
        image.to_filename(path)
