"""How well blobs are found: the paper's simulation, planted variances, pure noise and real maps."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, stats
from sklearn.metrics import roc_auc_score

from benchmarks import blobs_data as data
from benchmarks.harness import table
from boldscout import ActivationBlobs
from boldscout.evaluation.blob_maps import clusters_without_blob
from boldscout.evaluation.clusters import missed_clusters
from boldscout.simulate.blobs import PAPER_CENTERS, simulate_blobs, simulate_noise

SWEEPS, BURN_IN = 600, 200
BRIEF = {"n_iter": SWEEPS, "burn_in": BURN_IN, "max_iter": SWEEPS, "n_chains": 1}
#: The published sampler leaves its start more slowly.
PUBLISHED = {"published": True, "n_iter": 1000, "burn_in": 500, "max_iter": None}
#: The designs before this one were in view while the model was developed.
FIRST_DESIGN = 100
SHAPES = [(1.0, 3), (1.5, 3), (2.0, 3), (1.5, 2), (1.5, 4)]
NOISE_VARIANCES = (0.2, 0.6, 1.0)
PLANTED = {
    "height, between groups": ("height_variance", 0, 0.16),
    "height, within groups": ("height_variance", 1, 0.04),
    "position, between groups": ("position_variance", 0, 1.0),
    "position, within groups": ("position_variance", 1, 0.25),
}


def fit(images, groups=None, **options):
    return ActivationBlobs(**BRIEF | options, verbose=False).fit(images, groups)


def detection(n_sets):
    rows = []
    for height, width in SHAPES:
        for variance in NOISE_VARIANCES:
            areas, counts = [], []
            for seed in range(n_sets):
                truth = simulate_blobs(
                    height=height, width=width, noise_variance=variance, random_state=seed
                )
                models = fit(truth.images), fit(truth.images, **PUBLISHED)
                smoothed = ndimage.gaussian_filter(
                    truth.images, (0, width / 2**0.5, width / 2**0.5)
                )
                maps = (
                    *(model.activation_probability_ for model in models),
                    truth.images,
                    smoothed,
                )
                areas.append([roc_auc_score(truth.active.ravel(), one.ravel()) for one in maps])
                counts.append([np.sum(model.occurrence_ > 0.2) for model in models])
            means = [f"{area:.3f}" for area in np.mean(areas, axis=0)]
            found = [f"{count:.1f}" for count in np.mean(counts, axis=0)]
            rows.append([height, width, variance, *means, *found])
    header = ["Height", "Width", "Noise variance", "Default", "Published", "Threshold"]
    return table([*header, "Smoothed threshold", "Blobs, default", "Blobs, published"], rows)


def prediction(n_sets):
    rows = []
    for scatter in (0.0, 0.3, 0.8, 1.2):
        scores = []
        for seed in range(n_sets):
            options = {"position_variance": scatter, "height_variance": 0.04 * bool(scatter)}
            train, test = (simulate_blobs(**options, random_state=2 * seed + at) for at in (0, 1))
            models = (fit(train.images, random_effects=flag) for flag in (True, False))
            scores.append([model.score(test.images) for model in models])
        gains = np.subtract(*np.transpose(scores))
        gain = f"{gains.mean():+.2f} ± {stats.sem(gains):.2f}"
        means = [f"{score:.2f}" for score in np.mean(scores, axis=0)]
        rows.append([scatter, *means, gain, f"{np.sum(gains > 0)}/{n_sets}"])
    header = ["Position variance", "Random effects", "Fixed blobs", "Difference ± s.e.", "Sets won"]
    return table(header, rows)


def variance_components(n_sets):
    found = {name: [] for name in PLANTED}
    between_height, within_height, between_place, within_place = (v for *_, v in PLANTED.values())
    for seed in range(n_sets):
        truth = simulate_blobs(
            presence=np.ones((80, 3)),
            height=2.0,
            noise_variance=0.2,
            n_groups=10,
            group_height_variance=between_height,
            height_variance=within_height,
            group_position_variance=between_place,
            position_variance=within_place,
            random_state=seed,
        )
        model = fit(truth.images, truth.groups)
        distances = np.linalg.norm(model.centers_[:, np.newaxis] - PAPER_CENTERS, axis=2)
        blobs = distances.argmin(axis=0)
        for name, (quantity, level, _) in PLANTED.items():
            estimates = getattr(model, f"{quantity}_")[blobs, level]
            found[name] += np.c_[estimates, model.interval(quantity)[blobs, level]].tolist()
    rows = []
    for name, (*_, planted) in PLANTED.items():
        estimate, low, high = np.transpose(found[name])
        covered = np.sum((low <= planted) & (planted <= high))
        rows.append([name, planted, f"{estimate.mean():.3f}", f"{covered}/{len(low)}"])
    return table(["Variance of", "Planted", "Mean estimate", "95% intervals that hold it"], rows)


def pure_noise(n_sets):
    rows = []
    for grid, fwhms, count in (
        ((20, 25), (0, 3, 6), n_sets),
        ((24, 28, 20), (0, 3, 5), n_sets // 4),
    ):
        for fwhm in fwhms:
            found = [
                sum(fit(simulate_noise(n, grid, fwhm, seed)).n_blobs_ > 0 for seed in range(count))
                for n in (1, 10)
            ]
            rows.append(["×".join(map(str, grid)), fwhm, *(f"{n}/{count}" for n in found)])
    return table(["Grid", "FWHM (voxels)", "One image", "Ten images"], rows)


def made_up_designs(n_designs):
    counts = {
        "Effects, standard errors and null maps": [],
        "The t map alone": [],
        "The effects alone": [],
    }
    for seed in range(FIRST_DESIGN, FIRST_DESIGN + n_designs):
        images = data.made_up_contrast(seed)
        alone = replace(images, errors=None, null_maps=None)
        inputs = images, replace(alone, values=images.values / images.errors), alone
        # The command line uses the first; the others are tried on fewer designs.
        for found, given in zip(counts.values(), inputs[: 1 if seed % 7 else 3], strict=False):
            found.append(data.fit_images(given, **BRIEF).n_blobs_)
    rows = [[name, f"{np.count_nonzero(n)}/{len(n)}", sum(n)] for name, n in counts.items()]
    return table(["Input", "Analyses with a blob", "Blobs in all"], rows)


def real_row(name, images, model):
    clusters = missed_clusters(*images.t_map(), images.affine, np.zeros((0, 3)), np.zeros(0))
    centres = apply_affine(images.affine, model.centers_)
    distances = [
        np.linalg.norm(centres[model.heights_ * peak.t > 0] - peak[[*"xyz"]].to_numpy(), axis=1)
        for _, peak in clusters.head(4).iterrows()
    ]
    nearest = ", ".join(f"{np.min(one, initial=np.inf):.0f}" for one in distances)
    covered = f"{len(clusters) - len(clusters_without_blob(model, images))}/{len(clusters)}"
    agreed = model.converged_.sum(), f"{model.r_hat_.max(initial=1):.2f}"
    return [name, model.n_blobs_, *agreed, f"{model.n_iter_:,}", covered, nearest]


def real_studies():
    rows = [
        real_row(f"{study}, `{contrast}`", data.runs_of(study, contrast), model)
        for study in data.CONTRASTS
        for contrast, model in data.models_of(study).items()
    ]
    rows.append(real_row("wager2008", data.wager(), *data.models_of("wager2008").values()))
    header = ["Data", "Blobs", "With R-hat ≤ 1.1", "Highest R-hat", "Sweeps"]
    return table([*header, "Clusters with a blob", "Peak to blob (mm)"], rows)


def real_halves(n_splits):
    images = data.wager()
    maps = images.values
    inside = (np.isfinite(maps) & (maps != 0)).all(axis=0)
    generator, rows = np.random.default_rng(0), []
    for split in range(n_splits):
        halves = np.array_split(generator.permutation(len(maps)), 2)
        for train, test in (halves, halves[::-1]):
            model = data.fit_images(replace(images, values=maps[train]), **BRIEF)
            positive = (model.heights_ > 0) & ((model.presence_ >= 0.5).sum(axis=0) > 1)
            marked = (model.blob_maps()[positive] > 0.5).any(axis=0)[inside]
            if not marked.any():
                rows.append([split + 1, len(train), 0, 0, "", "", "", ""])
                continue
            held_out = maps[test][:, inside]
            t = stats.ttest_1samp(maps[train][:, inside], 0).statistic
            peaks = np.argsort(-t)[: marked.sum()]
            effects = held_out[:, marked].mean(axis=1)
            means = (effects.mean(), held_out[:, peaks].mean(), held_out.mean())
            counts = [split + 1, len(train), positive.sum(), marked.sum()]
            agreeing = f"{np.sum(effects > 0)}/{len(test)}"
            rows.append([*counts, *(f"{mean:.2f}" for mean in means), agreeing])
    header = ["Split", "Fitted to", "Blobs", "Voxels", "Effect in blobs", "In top t voxels"]
    return table([*header, "Everywhere", "Held-out subjects above 0"], rows)


def run(n_sets: int = 20, n_splits: int = 2) -> str:
    clusters, null, real = real_studies(), made_up_designs(2 * n_sets), real_halves(n_splits)
    return f"""# Accuracy of blobs

Unless stated, a fit is one chain of {SWEEPS} sweeps, {BURN_IN} of them burn-in.
The default model was developed with studyforrest and wager2008 in view.
[Another page](published_accuracy.md) compares it with the published model on real data.

## Real studies

`boldscout STUDY out group --analysis blobs --contrast ...`, with default flags, on one whole-brain
run of studyforrest (Sengupta, Hanke et al. 2016), 12 runs of one slice of haxby2001 (Haxby et al.
2001), and 15 people's maps of wager2008 (Wager et al. 2008).

A cluster is five or more voxels of the plain t map that pass a Bonferroni correction. The last
column gives, for up to four of the largest, the distance from the peak to the nearest blob of its
sign. The two largest clusters for faces are the fusiform areas.

{clusters}

## Made-up designs in real noise

Random designs, of blocks or of brief events, go through the GLM with studyforrest's residuals as
data. The first row is what the command line does with time series. None of these designs was used
to develop the model.

{null}

## Detecting active voxels

The simulation of Kim et al. (2010): ten simulated images of 20×25 voxels and three blobs, whose
positions have variances of 0.3, 0.8 and 1.2. A voxel is active where a blob has a tenth of its
height. The table gives the area under the ROC curve, averaged over {n_sets // 10} sets, and
the number of recurring blobs. The published model gets 1,000 sweeps. Thresholding is the paper's
baseline; the other first smooths each image with the true shape of the blobs.

{detection(n_sets // 10)}

## Predicting new images

The same simulation at height 1.5 and noise variance 0.6, with one position variance for all blobs.
Heights vary too, except in the first row. Scores are the log predictive probability of ten new
images, per image and less that of noise alone, over {n_sets // 4} sets.

{prediction(n_sets // 4)}

## Variance components

Three simulated blobs of height 2 in ten groups of eight images, at noise variance 0.2, over
{n_sets // 2} sets.

{variance_components(n_sets // 2)}

## Pure noise

The share of analyses of simulated Gaussian noise that report any blob.

{pure_noise(n_sets)}

## Halves of a group

The 15 reappraisal maps of Wager et al. (2008), split at random into halves. Voxels are marked where
they lie in a recurring positive blob in most maps of one half, and the effect is averaged over them
in the other half. The baseline marks as many voxels by the first half's one-sample t statistic.

{real}
"""
