"""Kim et al. (2010) as published, against the default model of blobs."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks import blobs_data as data
from benchmarks.harness import table, timed

TITLE = "Blobs"
SAMPLING = {"n_iter": 1000, "burn_in": 400, "max_iter": 1000, "n_chains": 2}
#: Through the pre-supplementary motor and the dorsolateral prefrontal cortex (z = 40 mm).
WAGER_SLICE = 20
#: The SD, in voxels, of the baseline's smoothing.
SMOOTHING = 1.0


def subset(images, chosen):
    errors = None if images.errors is None else images.errors[chosen]
    return replace(images, values=images.values[chosen], errors=errors)


def differences(images):
    """Of pairs of maps, in which what they share cancels."""
    pairs = len(images.values) // 2
    first, second = (subset(images, slice(start, 2 * pairs, 2)) for start in (0, 1))
    errors = None if images.errors is None else np.hypot(first.errors, second.errors)
    return replace(images, values=first.values - second.values, errors=errors)


def rows_of(name, images):
    halves = [subset(images, slice(start, None, 2)) for start in (0, 1)]
    inside = np.isfinite(images.values).all(axis=0)

    def held_out(maps):
        pairs = zip(maps, halves[::-1], strict=True)
        r = [
            np.corrcoef(one[inside], test.values.mean(axis=0)[inside])[0, 1] for one, test in pairs
        ]
        return f"{np.mean(np.nan_to_num(r)):.2f}"

    for label, published in (("Default", False), ("Published", True)):

        def fit(given, published=published):
            return data.fit_images(given, published=published, **SAMPLING)

        seconds, model = timed(lambda: fit(images))
        r = held_out([fit(half).fitted_.mean(axis=0) for half in halves])
        false = np.sum(fit(differences(images)).occurrence_ > 0.5)
        yield [name, label, model.n_blobs_, model.converged_.sum(), r, false, f"{seconds:.0f}"]
    means = [np.nan_to_num(half.values.mean(axis=0)) for half in halves]
    smoothed = held_out([ndimage.gaussian_filter(mean, SMOOTHING) for mean in means])
    yield [name, "Smoothed mean", "", "", smoothed, "", ""]


def single_run_rows():
    images, null = data.runs_of("studyforrest", data.FACES), data.made_up_contrast(0)
    for label, published in (("Default", False), ("Published", True)):
        options = SAMPLING | {"published": published, "n_chains": 1}
        seconds, model = timed(lambda options=options: data.fit_images(images, **options))
        false = data.fit_images(null, **options).n_blobs_
        yield [
            "studyforrest",
            label,
            model.n_blobs_,
            model.converged_.sum(),
            "",
            false,
            f"{seconds:.0f}",
        ]


def section() -> str:
    wager = data.wager()
    wager = replace(wager, values=wager.values[..., WAGER_SLICE : WAGER_SLICE + 1])
    rows = [
        *rows_of("haxby2001", data.runs_of("haxby2001", data.HOUSES)),
        *rows_of("wager2008", wager),
        *single_run_rows(),
    ]
    header = ["Data", "Model", "Blobs", "With R-hat ≤ 1.1", "Held-out r", "False blobs", "Seconds"]
    return f"""Houses less faces in the 12 runs of haxby2001's slice; one axial slice of wager2008's
15 people; and faces in studyforrest's one whole-brain run. Each fit has two chains (one for
studyforrest) of {SAMPLING["n_iter"]:,} sweeps, which are not lengthened.

*Held-out r* correlates the mean fitted map of the odd or even maps with the mean of the others.
*False blobs* are those that most maps have where none should: in differences between pairs of maps,
or in a made-up design in studyforrest's residuals.

{table(header, rows)}"""
