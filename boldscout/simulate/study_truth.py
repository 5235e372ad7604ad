"""What is planted in a simulated study: systems, networks, trials and response shapes."""

from dataclasses import dataclass
from itertools import chain, combinations, islice

import numpy as np
import pandas as pd
from scipy import ndimage, signal
from scipy.spatial.distance import cdist

from boldscout.arrays import Floats, Integers
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.volume import Grid, Volume
from boldscout.simulate.study_options import StudyOptions

TIME_STEP = 0.1
HRF_TIMES = np.arange(0, 32, TIME_STEP)
_TRIAL_DURATION = 1.0
_CATEGORIES = ("faces", "scenes", "bodies", "tools", "animals", "words", "food", "vehicles")


@dataclass(frozen=True)
class Activity:
    """Neural activity in MNI space, in noise deviations: `weights` times a run's time courses."""

    labels: Volume  #: 0 where nothing is planted, then 1..K
    weights: Floats  #: (labelled voxels, time courses)


def design(options: StudyOptions) -> pd.DataFrame:
    """The conditions: their trial_type, category and category's number."""
    numbers = np.arange(options.conditions) * options.categories // options.conditions
    names = [*_CATEGORIES, *(f"kind{letter}" for letter in "abcdefghijklmnopqr")]
    table = pd.DataFrame({"number": numbers, "category": [names[n] for n in numbers]})
    within = table.groupby("category").cumcount() + 1
    return table.assign(trial_type=table["category"] + within.map("{:02d}".format))


def system_profiles(options: StudyOptions, rng: np.random.Generator) -> Floats:
    """(systems, conditions) probabilities of activation. Each prefers its own set of categories."""
    categories = range(options.categories)
    preferences = chain.from_iterable(combinations(categories, n + 1) for n in categories)
    numbers = design(options)["number"]
    preferred = np.array([np.isin(numbers, each) for each in islice(preferences, options.systems)])
    return np.clip(np.where(preferred, 0.95, 0.05) + rng.normal(0, 0.03, preferred.shape), 0, 1)


def _brain(options: StudyOptions) -> tuple[Grid, Volume]:
    grid = template_grid(options.voxel_size)
    return grid, Volume(template("brain").on(grid).data > 0.5, grid.affine)


def spread_centres(count: int, rng: np.random.Generator) -> Floats:
    """(count, 3) MNI positions in the grey matter, far from each other and from the edge."""
    grid = template_grid(6.0)
    deep = ndimage.binary_erosion(template("brain").on(grid).data > 0.5, iterations=2)
    candidates = grid.positions()[deep & (template("grey").on(grid).data > 0.5)]
    centres = [candidates[rng.integers(len(candidates))]]
    while len(centres) < count:
        centres.append(candidates[cdist(candidates, centres).min(axis=1).argmax()])
    return np.array(centres)


def plant_systems(
    options: StudyOptions, centres: Floats, profiles: Floats, rng: np.random.Generator
) -> Activity:
    """One ball for each system, a few mm from where other people have it."""
    grid, brain = _brain(options)
    radius = max(14.0, 2.2 * options.voxel_size)
    distance = cdist(grid.positions()[brain.data], centres + rng.normal(0, 2, centres.shape))
    labels = np.where(distance.min(axis=1) <= radius, distance.argmin(axis=1) + 1, 0)
    probability = profiles[labels[labels > 0] - 1]
    amplitude = options.signal * rng.lognormal(0, 0.35, (len(probability), 1))
    return Activity(
        _paint(brain, labels), amplitude * (rng.random(probability.shape) < probability)
    )


def plant_networks(options: StudyOptions, centres: Floats, rng: np.random.Generator) -> Activity:
    """The whole brain in regions around `centres`, which the networks take in turn."""
    grid, brain = _brain(options)
    distance = cdist(grid.positions()[brain.data], centres + rng.normal(0, 2, centres.shape))
    labels = distance.argmin(axis=1) % options.networks
    amplitude = options.signal / 2 * rng.lognormal(0, 0.2, (len(labels), 1))
    return Activity(_paint(brain, labels + 1), amplitude * np.eye(options.networks)[labels])


def _paint(brain: Volume, labels: Integers) -> Volume:
    data = np.zeros(brain.data.shape, np.uint8)
    data[brain.data] = labels
    return Volume(data, brain.affine)


def response_shape(peak: float) -> Floats:
    """Two gamma densities at HRF_TIMES, the first with its mode at `peak` seconds. Its top is 1."""

    def bump(mode: float, shape: float) -> Floats:
        values: Floats = (HRF_TIMES / mode) ** shape * np.exp(shape * (1 - HRF_TIMES / mode))
        return values

    shape = bump(peak, 5) - 0.1 * bump(peak + 10, 15)
    scaled: Floats = shape / shape.max()
    return scaled


def session_events(
    options: StudyOptions, session: int, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """A table for each run. Conditions come in shuffled rounds, so all are shown about equally."""
    shown = design(options)
    if options.split_conditions:
        shown = shown.iloc[session :: options.sessions]
    count = options.trials_per_run
    rounds = range(count * options.runs // len(shown) + 1)
    order = np.concatenate([rng.permutation(len(shown)) for _ in rounds])
    tables = []
    for run in range(options.runs):
        # Trials are at least 2 s apart, and the rest of the time falls between them at random.
        onsets: Floats = 2 * np.arange(count, dtype=float) + np.sort(
            rng.uniform(0, 2 * count, count)
        )
        onsets = onsets + 4 + options.dummy_scans * options.t_r
        table = shown.iloc[order[run * count : (run + 1) * count]]
        table = table.assign(onset=onsets.round(1), duration=_TRIAL_DURATION)
        tables.append(table[["onset", "duration", "trial_type", "category"]])
    return tables


def _n_steps(options: StudyOptions) -> int:
    return round(options.volumes * options.t_r / TIME_STEP) + 1


def task_courses(options: StudyOptions, events: pd.DataFrame, hrf: Floats) -> Floats:
    """(time steps, conditions), scaled so that a lone trial peaks at 1."""
    width = round(_TRIAL_DURATION / TIME_STEP)
    trial = np.convolve(hrf, np.ones(width))
    starts = np.zeros((_n_steps(options), options.conditions))
    starts[(events["onset"] / TIME_STEP).round().astype(int), events.index] = 1
    courses: Floats = signal.fftconvolve(starts, trial[:, None] / trial.max(), axes=0)
    return courses[: len(starts)]


def rest_courses(options: StudyOptions, hrf: Floats, rng: np.random.Generator) -> Floats:
    """(time steps, networks) of white noise passed through the HRF, with unit variance."""
    noise = rng.normal(size=(_n_steps(options) + len(hrf) - 1, options.networks))
    courses: Floats = signal.fftconvolve(noise, hrf[:, None] / np.linalg.norm(hrf), "valid", axes=0)
    return courses
