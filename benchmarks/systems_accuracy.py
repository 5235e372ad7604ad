"""Functional systems against known truth, against held-out real data, and on pure noise."""

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from benchmarks.harness import real_data, table
from benchmarks.mdtb import mdtb_positions
from benchmarks.real_effects import CREDITS, load_hcp, load_repeats
from boldscout import FunctionalSystems, Run
from boldscout.evaluation.matching import match_profiles, standardise
from boldscout.glm.statistics import summarise
from boldscout.simulate.systems import (
    AMPLITUDE_SPREAD,
    EFFECT_ERROR,
    STRENGTHS,
    SimulatedSystems,
    simulate_systems,
)

Arrays = list[np.ndarray]


def mean_correlation(predicted: Arrays, observed: Arrays) -> float:
    """Across conditions within each voxel, then the mean over voxels that have values."""
    correlations = np.vecdot(*(standardise(np.vstack(own)) for own in (predicted, observed)))
    return float(np.mean(correlations[np.isfinite(correlations) & (correlations != 0)]))


def _match(first: np.ndarray, second: np.ndarray) -> float:
    """The mean correlation of matched profiles. One left without a partner counts as 0."""
    return match_profiles(*sorted((first, second), key=len, reverse=True)).score


def _directions(subjects: Arrays) -> np.ndarray:
    effects = np.vstack(subjects)
    lengths = np.linalg.norm(effects, axis=1)
    return effects[lengths > 0] / lengths[lengths > 0, None]


def _agreement(truth: SimulatedSystems, labels: Arrays) -> float:
    return adjusted_rand_score(np.concatenate(truth.labels), np.concatenate(labels))


def _kmeans(truth: SimulatedSystems, effects: Arrays) -> float:
    kmeans = KMeans(len(truth.profiles), n_init=5, random_state=0)
    return _agreement(truth, [kmeans.fit_predict(_directions(effects))])


def _ceiling(truth: SimulatedSystems, response: str, strength: str) -> float:
    """The labels of an observer who knows the profiles, the weights and every distribution."""
    labels, profiles = [], truth.profiles.astype(np.float32)
    for effects, own in zip(truth.subjects, truth.labels, strict=True):
        scores = []
        for z in np.linspace(-3, 3, 19):
            amplitude = STRENGTHS[strength] * np.exp(AMPLITUDE_SPREAD * z) / EFFECT_ERROR
            pull = (amplitude * effects[:, None, :] / EFFECT_ERROR).astype(np.float32)
            if response == "binary":
                ratio = np.exp(np.clip(pull - amplitude**2 / 2, -60, 60), dtype=np.float32)
                terms = np.log(1 - profiles + profiles * ratio)
            else:
                terms = pull * profiles - (amplitude * profiles) ** 2 / 2
            scores.append(terms.sum(axis=2) - z**2 / 2)
        log_weights = np.log(np.bincount(own, minlength=len(profiles)) + 0.5)
        labels.append(np.argmax(logsumexp(scores, axis=0) + log_weights, axis=1))
    return _agreement(truth, labels)


def _each(values: list[float]) -> str:
    return f"**{np.mean(values):.3f}** ({min(values):.2f} to {max(values):.2f})"


def _span(counts: list[int]) -> str:
    return " to ".join(map(str, dict.fromkeys([min(counts), max(counts)])))


def _recovery(response: str, strength: str, n_seeds: int) -> list[object]:
    truths = [simulate_systems(response, strength, random_state=seed) for seed in range(n_seeds)]

    def fits(**settings: str) -> tuple[list[FunctionalSystems], list[float]]:
        models = [FunctionalSystems(**settings).fit(truth.subjects) for truth in truths]
        return models, [_agreement(t, m.labels_) for t, m in zip(truths, models, strict=True)]

    models, found = fits()
    return [
        f"{response}, {strength}",
        _span([model.n_systems_ for model in models]),
        f"{sum(model.structure_ == 'distinct' for model in models)} of {n_seeds}",
        _each(found),
        f"{np.mean(fits(response='binary')[1]):.3f}" if response == "binary" else "",
        f"{np.mean([_kmeans(truth, truth.subjects) for truth in truths]):.3f}",
        f"{np.mean([_ceiling(truth, response, strength) for truth in truths]):.3f}",
    ]


def _verdicts(n_seeds: int) -> str:
    correlated = {"correlation": 0.6, "n_repeats": 2}
    one_run = {"as_runs": True, "correlation": 0.3}
    cases = [
        ("distinct", "Systems", {}),
        ("distinct", "Systems; smooth, correlated noise; repeats", {"smoothness": 2, **correlated}),
        ("continuum", "Continuum", {"continuum": True}),
        ("continuum", "Weak continuum", {"continuum": True, "strength": "weak"}),
        ("continuum", "Continuum; correlated noise; repeats", {"continuum": True, **correlated}),
        ("none", "Noise", {}),
        ("none", "Smooth noise", {"smoothness": 3}),
        ("none", "Correlated noise; repeats", correlated),
        ("none", "Smooth, correlated noise; repeats", {"smoothness": 2, **correlated}),
        ("none", "Correlated noise; the design of one run", one_run),
    ]
    size = {"n_subjects": 4, "n_voxels": 1000, "n_conditions": 40, "n_systems": 6}
    rows = []
    for verdict, name, settings in cases:
        models, arguments = [], size | {"strength": "strong" if verdict != "none" else 0} | settings
        for seed in range(n_seeds):
            subjects = simulate_systems("graded", random_state=seed, **arguments).subjects
            subjects = [runs[:1] for runs in subjects] if settings is one_run else subjects
            # The verdict and the number are settled before the restarts.
            models.append(FunctionalSystems(n_restarts=1).fit(subjects))
        right = sum(model.structure_ == verdict for model in models)
        counts = _span([model.n_systems_ for model in models])
        rows.append([name, f"`{verdict}`", f"{right} of {n_seeds}", counts])
    return table(["Planted", "Right verdict", "Given", "Systems"], rows)


def _haxby() -> Arrays:
    """Each run's effects, in every voxel of the slice."""
    paths = sorted(real_data("haxby2001").glob("sub-1/func/*_bold.nii.gz"))
    images = [nib.load(path).get_fdata() for path in paths]
    brain, effects = np.min(images, axis=(0, -1)) > 0, []
    for path, image in zip(paths, images, strict=True):
        events = pd.read_csv(str(path).replace("bold.nii.gz", "events.tsv"), sep="\t")
        effects.append(summarise([Run(image[brain].T, events, 2.5)]).effects().values)
    return [np.array(effects)]


def _means(subjects: Arrays) -> Arrays:
    return [repeats.mean(axis=0) for repeats in subjects]


def _profiles(model: FunctionalSystems) -> Arrays:
    return [probabilities @ model.profiles_ for probabilities in model.probabilities_]


def _predictions(model: FunctionalSystems, half: Arrays) -> dict[str, Arrays]:
    own = standardise(np.vstack(_means(half)))
    mixture = GaussianMixture(model.n_systems_, covariance_type="spherical", random_state=0)
    variances, axes = (part[..., 1:] for part in np.linalg.eigh(own.T @ own))
    gains = (1 - variances[: len(variances) // 2].mean() / variances).clip(0)
    return {
        "**Profiles**": _profiles(model),
        "Mixture": [mixture.fit(own).predict_proba(own) @ mixture.means_],
        "**`responses_`**": model.responses_,
        "Wiener": [own @ axes * gains @ axes.T],
        "Own": [own],
    }


def _matches(name: str, models: list[FunctionalSystems], halves: list[Arrays]) -> list[object]:
    counts = [model.n_systems_ for model in models]

    def centroids(half: Arrays, count: int) -> np.ndarray:
        rows = standardise(np.vstack(_means(half))).astype(np.float32)
        return KMeans(count, n_init=3, random_state=0).fit(rows).cluster_centers_

    first, *others = map(centroids, [*halves, halves[1]], [*counts, counts[0]])
    fixed = FunctionalSystems(n_systems=counts[0]).fit(halves[1])
    scores = [_match(models[0].profiles_, other.profiles_) for other in (models[1], fixed)]
    cells = [
        cell
        for score, other in zip(scores, others, strict=True)
        for cell in (f"**{score:.3f}**", f"{_match(first, other):.3f}")
    ]
    return [name, f"{counts[0]}, {counts[1]}", models[0].structure_, *cells]


def _real_data() -> tuple[str, str]:
    """The tables of held-out prediction, and of the halves' match."""
    data = {name: load_repeats(name) for name in ("animals", "fingers", "speeds", "mdtb")}
    predictions, matches = [], []
    for name, subjects in (data | {"haxby": _haxby()}).items():
        halves = [[repeats[start::2] for repeats in subjects] for start in (0, 1)]
        models = [FunctionalSystems().fit(half) for half in halves]
        for fitted, (model, half) in enumerate(zip(models, halves, strict=True)):
            methods, other = _predictions(model, half), _means(halves[1 - fitted])
            scores = [f"{mean_correlation(rows, other):.4f}" for rows in methods.values()]
            predictions.append([name, fitted + 1, *scores])
        matches.append(_matches(name, models, halves))
    people = load_hcp()
    orders = [np.arange(len(people))]
    orders += [np.random.default_rng(seed).permutation(len(people)) for seed in range(3)]
    for split, order in enumerate(orders):
        halves = [[people[index] for index in order[start::2]] for start in (0, 1)]
        models = [FunctionalSystems().fit(half) for half in halves]
        name = f"HCP, random split {split}" if split else "HCP, odd and even people"
        matches.append(_matches(name, models, halves))
    header = ["Data", "Systems", "Structure", "Learned", "k-means", "Equal numbers", "k-means"]
    return table(["Data", "Half fitted", *methods], predictions), table(header, matches)


def _spatial_prior() -> str:
    subjects, positions = load_repeats("mdtb"), mdtb_positions()
    rows = []
    for fitted in (0, 1):
        half, other = ([repeats[start] for repeats in subjects] for start in (fitted, 1 - fitted))
        model = FunctionalSystems().fit(half, positions=positions)
        own = standardise(np.vstack(half))
        sites = np.unique(np.vstack(positions), axis=0, return_inverse=True)[1].ravel()
        totals = np.zeros((sites.max() + 1, own.shape[1]))
        np.add.at(totals, sites, own)
        others = (totals[sites] - own) / (np.bincount(sites)[sites, None] - 1).clip(1)
        methods = (_profiles(model), model.responses_, [own + 2 * others])
        rows.append([fitted + 1, *(f"{mean_correlation(rows, other):.4f}" for rows in methods)])
    return table(["Half fitted", "Profiles", "`responses_`", "Own + 2 × the others' mean"], rows)


def _categories() -> str:
    rows = []
    for response in ("binary", "graded"):
        truth = simulate_systems(response, "weak")
        labels = FunctionalSystems(stimulus_clusters=True).fit(truth.subjects).stimulus_labels_
        agreement = adjusted_rand_score(truth.categories, labels)
        rows.append([f"{response}, weak", labels.max() + 1, f"{agreement:.3f}"])
    return table(["Data", "Categories found", "Adjusted Rand index"], rows)


def run(n_seeds: int = 10) -> str:
    predictions, matches = _real_data()
    header = ["Data", "Systems", "Called distinct", "Default", '`response="binary"`', "k-means"]
    recovery = [
        _recovery(response, strength, n_seeds)
        for response in ("graded", "binary")
        for strength in STRENGTHS
    ]
    return f"""# Functional systems: accuracy

Fits are `FunctionalSystems()` with its defaults, given no neighbours.

## Predicting held-out data

Each method sees one half of the data: the odd or the even runs, as repeats if there are several. A
voxel's prediction is correlated with its other half across conditions, and the correlations are
averaged over voxels. The baselines see centred profiles of unit length.

- **Profiles** is `probabilities_ @ profiles_`. **Mixture** is its like from a spherical Gaussian
  mixture with as many components.
- **Own** is the voxel's fitted half. **Wiener** shrinks that along the group's principal axes, with
  the mean of the lower half of the eigenvalues as noise.

{predictions}

{CREDITS}
The model's constants were chosen with these four in view, so other studies may show smaller
margins. None was chosen on haxby, one slice of one person (Haxby et al. 2001).

With `positions=`, on mdtb, whose voxels lie in a common space:

{_spatial_prior()}

## Do two halves give the same systems?

The score is the mean correlation of matched profiles, where one without a partner counts as 0.
Under **Learned**, each half chooses its own number. Under **Equal numbers**, the second half is
given the first's as `n_systems`. The k-means beside each has the same numbers of centroids. The HCP
halves are of 15 people, in 360 parcels (WU-Minn Human Connectome Project).

{matches}

## Recovery of simulated systems

`simulate_systems` with seeds 0 to {n_seeds - 1}: 6 subjects of 1,000 voxels, 69 stimuli and
12 systems. Scores are adjusted Rand indices. k-means is told the number and sees the effects at
unit length. The ceiling is what an observer reaches who knows the true profiles, weights, noise and
distribution of amplitudes.

{table([*header, "Ceiling"], recovery)}

## The kind of structure

Simulated: 4 subjects of 1,000 voxels, 40 conditions, and 6 systems or a Gaussian continuum with
their covariance. Smooth noise has a FWHM of 2 or 3 voxels. Correlated noise has 0.6 between
consecutive conditions, or 0.3 between volumes.

{_verdicts(n_seeds)}

## Categories of stimuli

Simulated effects with 9 planted categories of 69 stimuli, fitted with `stimulus_clusters=True`.

{_categories()}
"""
