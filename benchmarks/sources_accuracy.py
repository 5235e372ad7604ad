"""How well topographic sources are recovered, calibrated and able to predict."""

from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from benchmarks.harness import table
from benchmarks.sources_data import DEMO, run_group_level, trials_of
from boldscout import TopographicSources, load
from boldscout.arrays import Floats
from boldscout.evaluation.matching import match
from boldscout.evaluation.sources import SCORES, score_held_out_runs
from boldscout.simulate.sources import grid_coordinates, simulate_matern_sources, simulate_sources
from boldscout.workflows.analyses.sources.outputs import MODEL

INFERENCES = ("mcmc", "variational")
_SWEEPS = 2000
_PLANTED: dict[str, dict[str, Any]] = {
    "32 × 32": {},
    "16 × 16 × 10, voxels of 1 × 1 × 1.5": {"shape": (16, 16, 10), "voxel_size": (1, 1, 1.5)},
    "32 × 32, 8 subjects": {"n_subjects": 8},
}


def run(n_studies: int = 12) -> str:
    haxby = {name: values[0] for name, values in trials_of("haxby2001").arguments.items()}
    parts = [
        "# Sources: accuracy\n\n"
        "Only haxby2001 (Haxby et al. 2001) and studyforrest (Sengupta et al. 2016) are real. The\n"
        "discrepancy and the sampler were developed on those two and on the demo. After the first\n"
        f"section, each `mcmc` fit is one chain of {_SWEEPS:,} sweeps.",
        _convergence(),
        _haxby(haxby),
        _matern(n_studies // 4),
        _noise(n_studies // 2, haxby),
        _planted(n_studies),
        _outliers(n_studies // 4),
    ]
    return "\n\n".join(parts)


def _model(n_sources: int | str, inference: str, **options: Any) -> TopographicSources:
    return TopographicSources(
        n_sources, True, inference, _SWEEPS, max_iter=_SWEEPS, n_chains=1, verbose=False, **options
    )


def _convergence() -> str:
    rows = []
    for name in ("haxby2001", "studyforrest", DEMO):
        out, seconds, memory = run_group_level(name)
        model = load(next(out.glob(f"group/*{MODEL}")))
        counts = model.n_predictive_sources_, model.n_sources_, np.sum(model.presence_ >= 0.5)
        mixing = f"{max(model.r_hat_.values()):.2f}", f"{min(model.ess_.values()):.0f}"
        cost = f"{seconds:.0f}", f"{memory:.2f}"
        rows.append((name, *counts, model.stable_.sum(), f"{model.n_iter_:,}", *mixing, *cost))
    header = ["Study", "Predict best", "Room for", "Present", "Stable", "Sweeps", "R-hat"]
    return f"""## Convergence

The command line with its defaults: four chains, each from its own start. R-hat and the effective
sample size are the worst of the label-free quantities. Present sources are in half of the draws.
Time and memory are those of the whole group level on one core, with its scores and report. The demo
has six planted regions.

{table([*header, "Effective size", "Seconds", "Peak GB"], rows)}"""


def _haxby(data: dict[str, Any]) -> str:
    sampled, variational = (
        score_held_out_runs(_model("auto", kind), **data) for kind in INFERENCES
    )
    names = [f"**sources, {kind}**" for kind in INFERENCES] + list(sampled["method"][1:])
    scores = [sampled.iloc[0], variational.iloc[0], *(row for _, row in sampled[1:].iterrows())]
    rows = [
        (name, *(f"{row[score]:.3f}".replace("nan", "–") for score in SCORES))
        for name, row in zip(names, scores, strict=True)
    ]
    header = ["Method", *(score.replace("_", " ").capitalize() for score in SCORES)]
    n_images, n_voxels = data["images"].shape
    return f"""## Haxby et al. (2001), leaving out one run at a time

{n_images} block images of {n_voxels} voxels from the participant level, with its defaults; 8
categories, so chance is 0.125. The number of sources is chosen within each fold, without the
held-out run. The reconstruction error of the `voxels` rows is that of per-condition voxel means.

{table(header, rows)}"""


def _matern(n_studies: int) -> str:
    rows = []
    for noise in (0.1, 0.3, 1.0):
        errors = []
        for seed in range(n_studies):
            study = simulate_matern_sources(n_images=80, noise=noise, random_state=seed)
            images, design = study.images[:40], study.design[:40]
            fits = [_model(40, kind).fit(images, design, study.coords).maps_ for kind in INFERENCES]
            maps = [np.linalg.lstsq(design, images)[0], *fits]
            errors.append([np.mean((study.images[40:] - study.design[40:] @ m) ** 2) for m in maps])
        relative = np.array(errors) / noise**2
        wins = [f"{np.sum(relative[:, at] < relative[:, 0])} of {n_studies}" for at in (1, 2)]
        rows.append((noise, *(f"{value:.4f}" for value in relative.mean(axis=0)), *wins))
    header = ["Noise", "Naive Bayes", *INFERENCES, "mcmc wins", "variational wins"]
    return f"""## The synthetic experiment of Gershman et al. (2011)

32 × 32 pixels, two classes and six Matérn sources, which are not radial, fitted with 40 radial
ones on 40 images. The paper gives the noise (0.1) but not the process: here it is Matérn 5/2 with a
length of 8 pixels, and weights have a deviation of 0.1. The figures are the reconstruction error
on 40 new images over the noise variance, so the true maps would score about 1.

{table(header, rows)}"""


def _noise(n_studies: int, haxby: dict[str, Any]) -> str:
    def draw(kind: str, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        if kind.startswith("Haxby"):
            order = np.lexsort([rng.random(len(haxby["runs"])), haxby["runs"]])
            return haxby["images"], haxby["design"][order], haxby["coords"]
        images = gaussian_filter(
            rng.normal(size=(40, 32, 32)), 1.5 * (kind != "white"), axes=(1, 2)
        )
        return images.reshape(40, -1), np.tile(np.eye(2), (20, 1)), grid_coordinates((32, 32))

    rows = []
    kinds = ("white", "smoothed by 1.5 pixels", "Haxby, labels shuffled within runs")
    for kind, inference in product(kinds, INFERENCES):
        shares = []
        for seed in range(n_studies):
            model = _model(40, inference).fit(*draw(kind, np.random.default_rng(seed)))
            up = model.contrast_probability(np.pad([1, -1], (0, len(model.maps_) - 2)))
            shares.append(np.mean(np.maximum(up, 1 - up) > 0.95))
        rows.append((kind, inference, f"{np.mean(shares):.2%}", f"{np.max(shares):.2%}"))
    return f"""## No effect

The share of voxels at which the difference of two classes passes 0.95, in either direction, with 40
sources, over {n_studies} data sets each.

{table(["Data", "Inference", "Mean", "Worst"], rows)}"""


def _planted(n_studies: int) -> str:
    rows = []
    for (name, options), inference in product(_PLANTED.items(), INFERENCES):
        right, misses, covered = 0, [], []
        for seed in range(n_studies):
            truth = simulate_sources(**options, random_state=seed)
            model = _model("auto", inference).fit(*truth.data)
            right += model.n_sources_ == len(truth.centers)
            pairs = match(-cdist(truth.centers, model.centers_))
            found, at = pairs.partner >= 0, pairs.partner
            misses += list(np.where(found, -pairs.similarity, np.inf))
            covered.append(
                [
                    np.mean(_inside(truth.centers, model.center_intervals_[at]) & found[:, None]),
                    np.mean(_inside(truth.widths, model.width_intervals_[at]) & found),
                    np.mean(_inside(truth.weights, model.weight_intervals_[:, at]) & found),
                ]
            )
        within = f"{np.sum(np.array(misses) <= 1)} of {len(misses)}"
        shares = (f"{share:.0%}" for share in np.mean(covered, axis=0))
        rows.append(
            (
                name,
                inference,
                f"{right} of {n_studies}",
                within,
                f"{np.median(misses):.2f}",
                *shares,
            )
        )
    header = ["Grid", "Inference", "Number right", "Within a voxel", "Median miss"]
    return f"""## Planted sources

Six radial sources 1.5 to 2.5 voxels wide with weights near 1, two classes, 40 images and noise of
0.5, with the number of sources left to `"auto"`. In the group, centres scatter by 0.5 and weights
by 0.2, and it is the group's that are judged. The last three columns say how often a 90% interval
holds the truth.

{table([*header, "Centres", "Widths", "Weights"], rows)}"""


def _inside(true: Floats, ends: Floats) -> Any:
    return (ends[..., 0] <= true) & (true <= ends[..., 1])


def _outliers(n_studies: int) -> str:
    rows = []
    for share in (0, 0.01, 0.05):
        errors = []
        for seed in range(n_studies):
            [one], rng = (
                simulate_sources(random_state=seed).subjects,
                np.random.default_rng([1, seed]),
            )
            spikes = rng.normal(0, 10, one.images.shape) * (rng.random(one.images.shape) < share)
            models = (_model(6, "mcmc", noise=kind) for kind in ("gaussian", "student"))
            fits = [model.fit(one.images + spikes, one.design, one.coords) for model in models]
            errors.append([np.sqrt(np.mean((fit.maps_ - one.maps) ** 2)) for fit in fits])
        rows.append((f"{share:.0%}", *(f"{error:.4f}" for error in np.mean(errors, axis=0))))
    return f"""## Outliers

The planted 32 × 32 images, with spikes 20 times the noise in a share of all values. The figures are
the root mean square error of the fitted maps, over {n_studies} data sets.

{table(["Spikes", "Gaussian noise", "Student-t noise"], rows)}"""
