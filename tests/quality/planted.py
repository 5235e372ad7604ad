"""Small simulated runs with a known response, and studies made of them."""

import nibabel as nib
import numpy as np
import pandas as pd

from boldscout.glm.design import condition_regressors
from boldscout.glm.hrf import hrf_basis
from boldscout.inputs.confounds import MOTION_COLUMNS
from tests.inputs.builders import new_study, stem_in, write

SHAPE, N_VOLUMES, T_R = (10, 8, 6), 80, 2.0
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])
SPACE = "space-MNI152NLin2009cAsym"
EFFECT = 2.0  # percent
EVENTS = pd.DataFrame(
    {"onset": 8.0 + 24 * np.arange(6), "duration": 8.0, "trial_type": [*"ab"] * 3}
)
#: Where each condition has its effect.
REGIONS = {"a": np.indices(SHAPE)[0] < 2, "b": np.indices(SHAPE)[0] >= 8}


def series(seed=0, events=EVENTS, n_volumes=N_VOLUMES):
    """(x, y, z, time) around 1000, with noise of 0.5%."""
    percent = np.random.default_rng(seed).normal(0, 0.5, (*SHAPE, n_volumes))
    times = T_R * np.arange(n_volumes)
    names, regressors = condition_regressors(events, times, hrf_basis("canonical"))
    for name, response in zip(names, regressors[..., 0].T, strict=True):
        percent[REGIONS[name]] += EFFECT * response
    return (1000 + 10 * percent).astype(np.float32)


def image(data, affine=AFFINE):
    made = nib.Nifti1Image(data.astype(np.float32), affine)
    made.header["pixdim"][4] = T_R
    return made


def add_given(root, name, data, mask=None, jumps=()):
    """A run of root/study, as fMRIPrep leaves it in root/prep. The head jumps at `jumps`."""
    new_study(root / "study", name, events=EVENTS.to_csv(sep="\t", index=False))
    stem = stem_in(root / "prep", name)
    write(root / "prep/dataset_description.json", {"Name": "prep", "DatasetType": "derivative"})
    rng = np.random.default_rng(list(name.encode()))
    table = pd.DataFrame(rng.normal(0, 1e-4, (data.shape[3], 6)), columns=MOTION_COLUMNS)
    moved = np.isin(table.index, jumps) * 1.5
    table = table.assign(framewise_displacement=moved, std_dvars=1.0)
    table["trans_x"] += moved.cumsum() % 3
    write(root / f"{stem}_desc-confounds_timeseries.tsv", table.to_csv(sep="\t", index=False))
    image(data).to_filename(f"{stem}_{SPACE}_desc-preproc_bold.nii.gz")
    brain = np.ones(SHAPE) if mask is None else mask
    image(brain).to_filename(f"{stem}_{SPACE}_desc-brain_mask.nii.gz")
