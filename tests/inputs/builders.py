"""Tiny datasets of random numbers, for tests of reading."""

import json

import nibabel as nib
import numpy as np
import pytest

from boldscout import InputError
from boldscout.inputs import read_study
from boldscout.inputs.confounds import MOTION_COLUMNS
from boldscout.inputs.study import Event

SHAPE = (4, 5, 3, 20)
AFFINE = np.diag([3.0, 3.0, 4.0, 1.0])
EVENTS = "onset\tduration\ttrial_type\n2.5\t1.5\tface\n12\t0.25\thouse\n20.125\t2\tface\n"
PARSED = (Event(2.5, 1.5, "face"), Event(12, 0.25, "house"), Event(20.125, 2, "face"))


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict | list):
        content = json.dumps(content)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def events_text(duration=1, **columns):
    """A table with an event every 3 s. Each column's cells are given with spaces between them."""
    rows = zip(*(cells.split() for cells in columns.values()), strict=True)
    lines = [(str(3 * i), str(duration), *row) for i, row in enumerate(rows)]
    return "".join("\t".join(line) + "\n" for line in [("onset", "duration", *columns), *lines])


def noise(shape=SHAPE):
    return np.random.default_rng(0).normal(100, 5, shape).astype(np.float32)


def write_image(path, shape=SHAPE, t_r=2.0, affine=AFFINE):
    image = nib.Nifti1Image(noise(shape), affine)
    image.header["pixdim"][4] = t_r
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def write_cifti(path, data, t_r=None):
    models = nib.cifti2.BrainModelAxis.from_surface(range(data.shape[1]), 99, "CortexLeft")
    rows = nib.cifti2.ScalarAxis([f"map {i}" for i in range(len(data))])
    rows = nib.cifti2.SeriesAxis(0, t_r, len(data)) if t_r else rows
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Cifti2Image(data, (rows, models)).to_filename(path)
    return path


def write_gifti(path, data):
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row) for row in data]).to_filename(path)
    return path


def stem_in(root, name):
    """Where the file of a name like sub-01_ses-a_task-b belongs, without its suffix."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    return str(root.joinpath(*folders, "func", name))


def add_run(root, name, events=EVENTS, sidecar=None, **image):
    stem = stem_in(root, name)
    if events is not None:
        write(root / f"{stem}_events.tsv", events)
    if sidecar is not None:
        write(root / f"{stem}_bold.json", sidecar)
    return write_image(root / f"{stem}_bold.nii.gz", **image)


def new_study(root, *runs, **options):
    write(root / "dataset_description.json", {"Name": "Tiny", "BIDSVersion": "1.10.0"})
    for task in ("a", "b", "rest"):
        if any(f"task-{task}" in name for name in runs):
            write(root / f"task-{task}_bold.json", {"RepetitionTime": 2.0, "TaskName": task})
    for name in runs:
        add_run(root, name, **options)
    return root


def confounds_table(n_rows=SHAPE[3]):
    rows = [[f"{value:.5f}" for value in row] for row in noise((n_rows, 6))]
    return "".join("\t".join(row) + "\n" for row in [MOTION_COLUMNS, *rows])


def add_preprocessed(root, name, space="space-MNI152NLin2009cAsym", sidecar=None):
    stem = stem_in(root, name)
    write(root / "dataset_description.json", {"Name": "fMRIPrep", "DatasetType": "derivative"})
    write(root / f"{stem}_{space}_desc-preproc_bold.json", {"RepetitionTime": 2} | (sidecar or {}))
    write(root / f"{stem}_desc-confounds_timeseries.tsv", confounds_table())
    write_image(root / f"{stem}_{space}_desc-brain_mask.nii.gz", SHAPE[:3])
    return write_image(root / f"{stem}_{space}_desc-preproc_bold.nii.gz")


def read(root, **options):
    return read_study(root, **{"skip_bids_validation": True} | options)


def runs_of(root, **options):
    tasks = read(root, **options).tasks
    return [run for task in tasks for person in task.participants for run in person.runs]


def refusal(root, **options):
    with pytest.raises(InputError) as caught:
        read(root, **options)
    return str(caught.value)
