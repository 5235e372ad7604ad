"""How well blobs are found: the paper's simulation, planted variances, pure noise and real maps."""

import nibabel as nib
import numpy as np
from scipy import ndimage, stats
from sklearn.metrics import roc_auc_score

from benchmarks.harness import real_data, table
from boldscout import ActivationBlobs
from boldscout.simulate.blobs import PAPER_CENTERS, simulate_blobs, simulate_noise

SWEEPS, BURN_IN = 600, 200
SHAPES = [(1.0, 3), (1.5, 3), (2.0, 3), (1.5, 2), (1.5, 4)]
NOISE_VARIANCES = (0.2, 0.6, 1.0)
PLANTED = {
    "height, between groups": ("height_variance", 0, 0.16),
    "height, within groups": ("height_variance", 1, 0.04),
    "position, between groups": ("position_variance", 0, 1.0),
    "position, within groups": ("position_variance", 1, 0.25),
}


def fit(images, groups=None, **options):
    model = ActivationBlobs(n_iter=SWEEPS, burn_in=BURN_IN, n_chains=1, verbose=False, **options)
    return model.fit(images, groups)


def detection(n_sets):
    rows = []
    for height, width in SHAPES:
        for variance in NOISE_VARIANCES:
            areas, counts = [], []
            for seed in range(n_sets):
                truth = simulate_blobs(
                    height=height, width=width, noise_variance=variance, random_state=seed
                )
                model = fit(truth.images)
                smoothed = ndimage.gaussian_filter(
                    truth.images, (0, width / 2**0.5, width / 2**0.5)
                )
                maps = (model.activation_probability_, truth.images, smoothed)
                areas.append([roc_auc_score(truth.active.ravel(), one.ravel()) for one in maps])
                counts.append(np.sum(model.occurrence_ > 0.2))
            wins = sum(ours > plain for ours, plain, _ in areas)
            means = [f"{area:.3f}" for area in np.mean(areas, axis=0)]
            rows.append(
                [height, width, variance, *means, f"{wins}/{n_sets}", f"{np.mean(counts):.1f}"]
            )
    header = ["Height", "Width", "Noise variance", "Blobs", "Threshold", "Smoothed threshold"]
    return table([*header, "Sets won over threshold", "Recurring blobs (truth 3)"], rows)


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
    cases = [((20, 25), fwhm, n_sets) for fwhm in (0, 2, 4, 6)]
    for grid, fwhm, count in cases + [((24, 28, 20), fwhm, n_sets // 5) for fwhm in (0, 3, 5)]:
        models = [fit(simulate_noise(10, grid, fwhm, seed)) for seed in range(count)]
        having = np.concatenate([(model.presence_ >= 0.5).sum(axis=0) for model in models])
        share = np.mean([np.mean(model.activation_probability_ > 0.5) for model in models])
        size = "×".join(map(str, grid))
        rows.append([size, fwhm, count, len(having), np.sum(having > 1), f"{share:.2%}"])
    header = ["Grid", "FWHM (voxels)", "Sets", "Blobs", "Blobs in several images"]
    return table([*header, "Voxels with probability over 0.5"], rows)


def real_halves(n_splits):
    files = [nib.load(path) for path in sorted(real_data("wager2008").glob("sub-*/func/*.nii.gz"))]
    maps = np.array([file.get_fdata() for file in files])
    inside = (np.isfinite(maps) & (maps != 0)).all(axis=0)
    generator, rows = np.random.default_rng(0), []
    for split in range(n_splits):
        halves = np.array_split(generator.permutation(len(maps)), 2)
        for train, test in (halves, halves[::-1]):
            model = fit(maps[train], voxel_size=files[0].header.get_zooms()[:3])
            positive = (model.heights_ > 0) & ((model.presence_ >= 0.5).sum(axis=0) > 1)
            marked = (model.blob_maps()[positive] > 0.5).any(axis=0)[inside]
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


def run(n_sets: int = 20, n_splits: int = 3) -> str:
    real = real_halves(n_splits)
    return f"""# Accuracy of blobs

Every fit is one chain of {SWEEPS} sweeps, {BURN_IN} of them burn-in.

## Detecting active voxels

The simulation of Kim et al. (2010): ten simulated images of 20×25 voxels and three blobs, whose
positions have variances of 0.3, 0.8 and 1.2. A voxel is active where a blob has a tenth of its
height. The table gives the area under the ROC curve, averaged over {n_sets // 2} sets. The last
baseline smooths each image with the true shape of the blobs before thresholding.

{detection(n_sets // 2)}

## Predicting new images

The same simulation at height 1.5 and noise variance 0.6, with one position variance for all blobs.
Heights vary too, except in the first row. Scores are the log predictive probability of ten new
images, per image and less that of noise alone, over {n_sets // 2} sets.

{prediction(n_sets // 2)}

## Variance components

Three simulated blobs of height 2 in ten groups of eight images, at noise variance 0.2, over
{n_sets // 2} sets.

{variance_components(n_sets // 2)}

## Pure noise

Sets of ten images of simulated Gaussian noise. Blobs are counted over all sets.

{pure_noise(n_sets)}

## Real maps

The 15 reappraisal maps of Wager et al. (2008), split at random into halves. Voxels are marked where
they lie in a recurring positive blob in most maps of one half, and the effect is averaged over them
in the other half. The baseline marks as many voxels by the first half's one-sample t statistic.

{real}
"""
