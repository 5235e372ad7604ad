"""Whether the network methods find what is there, in simulations and in real data."""

import warnings
from itertools import combinations

import nibabel as nib
import numpy as np
from scipy.stats import zscore
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from benchmarks import networks_groups, networks_rest
from benchmarks.harness import real_data, table
from boldscout import Run, SpectralNetworks, TimecourseMixture
from boldscout.evaluation.group_networks import find_consensus
from boldscout.evaluation.matching import align_labels, standardise
from boldscout.evaluation.networks import best_order, choose_number, split_half_stability
from boldscout.glm.cleaning import clean_run, join_runs
from boldscout.models.networks.group import PRIOR_WEIGHT
from boldscout.preprocess.series import events_table
from boldscout.simulate.networks import simulate_networks
from tests.networks.reference import normalised_cut

SEEDS = range(3)
WINDOWS = range(3)
SCENARIOS = {
    "distinct": (7, {}),
    "weak (r = 0.1)": (7, {"within": 0.1}),
    "sizes 40 to 1": (7, {"imbalance": 40}),
    "17 networks": (17, {}),
    "17, weak and alike": (17, {"within": 0.15, "between": 0.5, "imbalance": 10}),
}
METHODS = {
    "spherical": lambda k: TimecourseMixture(k),
    "diagonal": lambda k: TimecourseMixture(k, "diagonal"),
    "k-means": lambda k: TimecourseMixture(k, "kmeans"),
    "spectral": lambda k: SpectralNetworks(k),
    "scikit-learn `KMeans`": lambda k: KMeans(k, n_init=10, random_state=0),
}


def recovery() -> str:
    rows = []
    for name, (n_networks, options) in SCENARIOS.items():
        scores = []
        for seed in SEEDS:
            series, truth = simulate_networks(10_000, 300, n_networks, **options, seed=seed)
            series = zscore(series, axis=1)
            labels = (make(n_networks).fit_predict(series) for make in METHODS.values())
            scores.append([adjusted_rand_score(truth, found) for found in labels])
        rows.append([name, *(f"{score:.3f}" for score in np.min(scores, axis=0))])
    return table(["Networks", *METHODS], rows)


def nystrom() -> str:
    rows = []
    for name, (n_networks, options) in SCENARIOS.items():
        series = simulate_networks(20_000, 300, n_networks, **options)[0]
        small = SpectralNetworks(n_networks, n_samples=1000).fit(series[:3000])
        exact = normalised_cut(series[:3000], n_networks, small.kernel_width_)[0]
        draws = [SpectralNetworks(n_networks, random_state=at).fit_predict(series) for at in SEEDS]
        changed = max((align_labels(a, b) != a).mean() for a, b in combinations(draws, 2))
        rows.append([name, f"{adjusted_rand_score(exact, small.labels_):.3f}", f"{changed:.2%}"])
    return table(["Networks", "ARI with the exact cut", "Voxels that change"], rows)


def groups(n_people: int = 6, n_voxels: int = 2000) -> str:
    rows = []
    for planted in (3, 5, 8):
        rng = np.random.default_rng(planted)
        shared, moved = rng.integers(planted, size=n_voxels), rng.random((n_people, n_voxels)) < 0.3
        truths = np.where(moved, rng.integers(planted, size=moved.shape), shared)
        people = [
            simulate_networks(n_voxels, 300, planted, labels=truth, seed=seed)[0]
            for seed, truth in enumerate(truths)
        ]
        curve = {
            k: np.mean([split_half_stability(TimecourseMixture(k), series) for series in people])
            for k in range(2, 11)
        }
        labels = np.array([TimecourseMixture(planted).fit_predict(series) for series in people])
        consensus = find_consensus(labels, planted)
        matched = np.take_along_axis(np.argsort(consensus.orders), labels, axis=1).ravel()
        right = np.mean(best_order(matched, truths.ravel(), planted)[matched] == truths.ravel())
        rand = adjusted_rand_score(shared, consensus.labels)
        rows.append([planted, choose_number(curve), f"{right:.1%}", f"{rand:.3f}"])
    return table(["Planted", "Chosen", "Voxels right under one numbering", "Group map ARI"], rows)


def haxby_halves() -> tuple[list[np.ndarray], np.ndarray]:
    """The cleaned odd and even runs, and the voxels' positions in mm."""
    images = [nib.load(path) for path in sorted(real_data("haxby2001").rglob("*_bold.nii*"))]
    brain = np.all([image.get_fdata().min(axis=3) > 0 for image in images], axis=0)
    runs = [Run(image.get_fdata()[brain].T, events_table(()), 2.5) for image in images]
    cleaned = [clean_run(run, 1 / 128, None) for run in runs]
    positions = nib.affines.apply_affine(images[0].affine, np.argwhere(brain))
    return [join_runs(cleaned[0::2]), join_runs(cleaned[1::2])], positions


def held_out_correlation(labels: np.ndarray, series: np.ndarray) -> float:
    """The mean correlation of a voxel with the other voxels of its network."""
    others = (np.eye(labels.max() + 1)[labels].T @ series)[labels] - series
    return (standardise(series) * standardise(others)).sum(axis=1).mean()


def real(numbers: tuple[int, ...] = (2, 5, 10)) -> str:
    halves, positions = haxby_halves()
    peers = {
        "scikit-learn `GaussianMixture`": lambda k: GaussianMixture(
            k, covariance_type="spherical", n_init=10, random_state=0
        ),
        "scikit-learn `SpectralClustering`, 10 neighbours": lambda k: SpectralClustering(
            k, affinity="nearest_neighbors", random_state=0
        ),
    }
    rows = []
    for name, make in (METHODS | peers).items():
        rows.append([name])
        for k in numbers:
            labels = [make(k).fit_predict(half) for half in halves]
            fit = np.mean(list(map(held_out_correlation, labels, halves[::-1])))
            rows[-1].append(f"{fit:.3f} / {adjusted_rand_score(*labels):.2f}")
    patches = [KMeans(k, n_init=10, random_state=0).fit_predict(positions) for k in numbers]
    fits = [np.mean([held_out_correlation(one, half) for half in halves]) for one in patches]
    rows.append(["position alone", *(f"{fit:.3f}" for fit in fits)])
    return table(["Method", *(f"{k} networks" for k in numbers)], rows)


def published_partition() -> str:
    rest, published = networks_rest.load_rest(remove_global=True)
    parts = {"All 1,195 volumes": rest, "The first 300": rest[..., networks_rest.window(0)]}
    scores = [networks_rest.group_scores(part, published) for part in parts.values()]
    rows = [[name, *(f"{each[name]:.3f}" for each in scores)] for name in scores[0]]
    return table(["Group map", *parts], rows)


def own_maps() -> str:
    scores = networks_rest.subject_scores(networks_rest.load_rest(remove_global=True)[0], WINDOWS)
    rows = [[name, *(f"{value:.3f}" for value in each)] for name, each in scores.items()]
    return table(["Maps", "Within minus between", "Same person", "Different people"], rows)


def prior_weights() -> str:
    rest, rows = networks_rest.load_rest(remove_global=True)[0], []
    for weight in (1, 2, 3):
        anew, saved = networks_rest.prior_scores(rest, WINDOWS, weight)
        pairs = (f"{each.same_person:.3f} / {each.different_people:.3f}" for each in (anew, saved))
        rows.append([weight, f"{anew.contrast:.3f}", *pairs])
    return table(["Power", "Within minus between", "Group fitted anew", "One saved group"], rows)


def run() -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return f"""# Accuracy of the network methods

ARI is the adjusted Rand index. Simulated series come from `boldscout.simulate.networks` and have
300 volumes.

## A group at rest

15 people of the Human Connectome Project, in 360 cortical parcels, with the global signal removed,
and 12 networks. The group model was developed on these people, so expect a little less on others.

Data were provided by the Human Connectome Project, WU-Minn Consortium (Principal Investigators:
David Van Essen and Kamil Ugurbil; 1U54MH091657) funded by the 16 NIH Institutes and Centers that
support the NIH Blueprint for Neuroscience Research; and by the McDonnell Center for Systems
Neuroscience at Washington University.

### The group's map

ARI with the networks of Ji et al. (2019). The peer is scikit-learn's k-means with 20 restarts, on
the rows of the mean correlation matrix.

{published_partition()}

### Own maps

Each method is fitted to everyone's first 300 volumes, which last 3.6 minutes. The first score is
the mean correlation within networks less that between them, in each person's later volumes. It is
then fitted anew to the second and the third 300, and the other scores are the mean ARI of two maps
from different windows.

{own_maps()}

From so short a recording, own maps differ little from the group's. Separate fits are far more
individual, but predict less and do not recur. The power of the group's prior sets the balance; the
default is {PRIOR_WEIGHT}. Cells give the ARI for the same person / different people. With one saved
group, `predict` maps every window onto the fit of the first.

{prior_weights()}

## One person's shifted border

Ten simulated people have four networks in 1,000 voxels. In one person, 50 voxels belong to another
network than in the rest. The shares are of that person's voxels, over 5 studies, by `GroupNetworks`
and by `TimecourseMixture` on that person alone.

{networks_groups.shifted_border()}

## Tests of groups

No difference is planted. A study has a false positive if any corrected p of a family is at most
0.05, with 199 permutations. Each row is 2,000 studies, so its standard error is 0.5%. The simulated
values are 12 correlated quantities, and the real ones are those of the resting group above.

{networks_groups.false_positives()}

For power, 10 patients and 10 controls are simulated with the four networks above and a correlation
of 0.15. One border varies by 20 voxels (SD) between people. Each study is fitted, and its sizes
tested.

{networks_groups.power()}

## Planted networks in one person

Unless a row says otherwise there are 7 networks with sizes of 4 to 1, two voxels of a network
correlate at about 0.3, and two networks at 0.2. The last row has sizes of 10 to 1 and correlations
of 0.15 and 0.5.

The lowest ARI of {len(SEEDS)} simulations of 10,000 voxels. Every method has 10 restarts.

{recovery()}

## The Nyström approximation

The exact cut is of 3,000 voxels, against 1,000 samples of them. The share of voxels that change
label is the largest between {len(SEEDS)} draws of 2,000 samples from 20,000 voxels.

{nystrom()}

## Choosing the number, and matching people

Six simulated people of 2,000 voxels share a map, of which 30% is drawn anew for each. The stability
curve chooses among 2 to 10 networks. Matching is scored at the planted number, with a single
numbering for all six.

{groups()}

## One real person

One slice of one person from Haxby et al. (2001), high-pass filtered and not smoothed. The odd and
the even runs are segmented separately. Each cell gives the mean correlation of a voxel with the
rest of its network in the runs that were held out, then the ARI between the two segmentations. The
last row clusters the voxels' coordinates.

{real()}
"""
