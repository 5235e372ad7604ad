"""Real maps for the benchmarks of blobs, and maps of made-up designs in a real run's residuals."""

import json
import sys
import tempfile
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.harness import measure_command, real_data
from boldscout.derivatives.archive import read_archive
from boldscout.derivatives.saved_models import load
from boldscout.evaluation.blob_images import BlobImages, with_standard_error
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import parse_contrast
from boldscout.glm.design import run_design
from boldscout.glm.run import Run
from boldscout.glm.subject import fit_subject
from boldscout.models.blobs import ActivationBlobs
from boldscout.preprocess.series import smooth

FACES = "face - (body + house + object + scene + scramble) / 5"
SCENES = "scene + house - face - body"
HOUSES = "house - face"
CONTRASTS = {"studyforrest": (FACES, SCENES), "haxby2001": (HOUSES,)}
#: The seconds of a made-up event and of the pause after it.
TIMINGS = ((16, 8), (10, 4), (24, 6), (2, 3))
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_SCRATCH = tempfile.TemporaryDirectory()


def run_command(program, study, out):
    """The seconds and GB of a study's blobs with default flags, from the files to the report."""
    contrasts = ("--contrast", *CONTRASTS[study]) if study in CONTRASTS else ()
    flags = "--analysis", "blobs", *contrasts
    return measure_command([program, real_data(study), out, "group", *flags])


@cache
def analysed(study):
    """The output folder of `run_command`, and what it measured."""
    out = Path(_SCRATCH.name, study)
    return out, run_command(Path(sys.executable).with_name("boldscout"), study, out)


def models_of(study):
    """The fitted models of `analysed`, by contrast."""
    [sidecar] = analysed(study)[0].glob("group/*desc-blobs_summary.json")
    fits = json.loads(sidecar.read_text())["Fits"]
    return {fit["Contrast"]: load(sidecar.with_name(fit["Model"])) for fit in fits}


def find(study, ending):
    return next(analysed(study)[0].glob(f"sub-*/func/*{ending}"))


def glm_images(estimates, null_maps, brain):
    """From estimates that have an effect, a t and a dof at the voxels of `brain`."""
    pairs = np.array([with_standard_error(one.effect, one.t) for one in estimates], dtype=float)
    values, errors, null = (
        np.array([brain.unmask(row.astype(float), np.nan) for row in rows])
        for rows in (pairs[:, 0], pairs[:, 1], null_maps)
    )
    names, dof = ("",) * len(values), sum(one.dof for one in estimates)
    return BlobImages("", values, brain.affine, names, names, "run", None, None, errors, dof, null)


def runs_of(study, contrast):
    maps = read_archive(find(study, "desc-contrasts_glm.npz"))
    runs = [one for one in maps if (one.expression, one.level) == (contrast, "run")]
    brain = Geometry.load(find(study, "desc-analysed_mask.nii.gz"))
    return glm_images(runs, read_archive(find(study, "desc-null_glm.npz")), brain)


def wager():
    files = [nib.load(path) for path in sorted(real_data("wager2008").glob("sub-*/func/*.nii.gz"))]
    names = tuple(map(str, range(len(files))))
    values = np.array([file.get_fdata() for file in files])
    return BlobImages("", values, files[0].affine, names, names, "subject", None, None)


@cache
def forrest_residuals():
    """The run as the GLM sees it, less its fitted responses; and its brain, motion and TR."""
    brain = Geometry.load(find("studyforrest", "desc-analysed_mask.nii.gz"))
    image = nib.load(find("studyforrest", "desc-preproc_bold.nii.gz"))
    bold = np.ascontiguousarray(image.get_fdata(dtype=np.float32)[brain.mask].T)
    smooth(bold, brain, fwhm=3.0)
    bold *= 100 / bold.mean(axis=0).clip(min=1)
    motion = pd.read_csv(find("studyforrest", "desc-confounds_timeseries.tsv"), sep="\t")[MOTION]
    events = pd.read_csv(next(real_data("studyforrest").glob("sub-*/func/*events.tsv")), sep="\t")
    t_r, hrf = float(image.header.get_zooms()[3]), read_archive(find("studyforrest", "hrf_glm.npz"))
    design = run_design(Run(bold, events, t_r, motion, start_time=t_r / 2), hrf.basis)
    cleaned, task = design.clean(bold).T, design.task(hrf.weights).astype(np.float32)
    return cleaned - task @ (np.linalg.pinv(task) @ cleaned), brain, motion, t_r


def made_up_contrast(seed):
    """Of three conditions in random order, through the whole GLM."""
    residuals, brain, motion, t_r = forrest_residuals()
    generator, (duration, pause) = np.random.default_rng(seed), TIMINGS[seed % len(TIMINGS)]
    onsets = np.arange(generator.uniform(0, 12), len(residuals) * t_r - 20, duration + pause)
    names = generator.permutation(np.resize([*"abc"], len(onsets)))
    events = pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": names})
    contrasts = [parse_contrast("a - b", [*"abc"])]
    with tempfile.TemporaryDirectory() as scratch:
        fit = fit_subject([Run(residuals, events, t_r, motion)], Path(scratch), contrasts=contrasts)
    return glm_images(fit.voxels.contrasts.values(), fit.null_maps, brain)


def fit_images(images, **options):
    """As the command line does, but with these options."""
    edges = tuple(nib.affines.voxel_sizes(images.affine))
    model = ActivationBlobs(voxel_size=edges, verbose=False, **options)
    return model.fit(images.values, standard_errors=images.errors, null_maps=images.null_maps)
