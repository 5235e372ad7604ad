"""Functional systems and categories of stimuli on real data, as published and by default."""

import warnings
from dataclasses import replace
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.glm_accuracy import fit
from benchmarks.harness import real_data, table, timed
from benchmarks.real_effects import CREDITS, SPECIES, load_repeats
from boldscout import FunctionalSystems, Run, StudyWarning
from boldscout.evaluation import prediction_score
from boldscout.glm.statistics import summarise

TITLE = "Functional systems"
MODELS = {"Published": True, "Default": False}


def haxby_halves() -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The odd runs at their responsive voxels, their effects, and those of the even runs."""
    runs = []
    for path in sorted(real_data("haxby2001").rglob("*_bold.nii.gz")):
        events = pd.read_csv(str(path).replace("bold.nii.gz", "events.tsv"), sep="\t")
        volumes = nib.load(path).get_fdata()
        runs.append(Run(volumes[volumes.min(axis=-1) > 0].T, events, 2.5))
    responsive = fit(runs[0::2]).responsive
    runs = [replace(run, bold=run.bold[:, responsive]) for run in runs]
    return [runs[0::2]], *(summarise(runs[half::2]).effects().values for half in (0, 1))


def effect_halves(name: str) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """Likewise for a study of effects. Where a half has several runs, they are its repeats."""
    subjects = load_repeats(name)
    fitted = [own[0::2] if len(own) > 2 else own[0] for own in subjects]
    return fitted, *(np.vstack([own[half::2].mean(axis=0) for own in subjects]) for half in (0, 1))


def row(name: str) -> list[object]:
    fitted, own, held_out = haxby_halves() if name == "haxby2001" else effect_halves(name)
    columns = []
    for published in MODELS.values():
        model = FunctionalSystems(published=published, n_jobs=1, verbose=False)
        seconds, _ = timed(lambda model=model: model.fit(fitted))
        profiles = [memberships @ model.profiles_ for memberships in model.probabilities_]
        scores = [prediction_score(np.vstack(x), held_out) for x in (profiles, model.responses_)]
        columns.append([str(model.n_systems_), *(f"{r:.3f}" for r in scores), f"{seconds:.0f}"])
    cells = [" / ".join(pair) for pair in zip(*columns, strict=True)]
    return [name, *cells, f"{prediction_score(own, held_out):.3f}"]


def categories(published: bool) -> str:
    model = FunctionalSystems(stimulus_clusters=True, published=published, verbose=False)
    labels = model.fit(load_repeats("animals")).stimulus_labels_
    return "; ".join(", ".join(np.array(SPECIES)[labels == label]) for label in np.unique(labels))


def section() -> str:
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        rows = [row(name) for name in ("haxby2001", "animals", "fingers", "speeds", "mdtb")]
        found = [(title, categories(published)) for title, published in MODELS.items()]
    header = ["Data", "Systems", "Profile", "`responses_`", "Seconds", "Own effects"]
    return f"""Each model is fitted to one half of the runs, with 20 starts on one thread and no
spatial prior. A score is the mean correlation, over voxels, with their effects in the other half.
"Profile" predicts a voxel by its systems' profiles, and "own effects" by least squares. A cell
holds published / default. haxby2001 (Haxby et al. 2001) is given as time series; its onsets are
late, which only the default's HRF can follow. The others are given as effects. {CREDITS}

{table(header, rows)}

With `stimulus_clusters`, on all of animals, whose species are two primates, two birds and two
insects:

{table(["Model", "Categories"], found)}
"""
