"""Functional systems against known truth, against held-out real data, and on pure noise."""

import warnings

import numpy as np
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from benchmarks.harness import table
from benchmarks.mdtb import load_mdtb
from boldscout import FunctionalSystems, StudyWarning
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


def profile_match(first: FunctionalSystems, second: FunctionalSystems) -> float:
    """The mean correlation of matched profiles. A system left without a partner counts as 0."""
    larger, smaller = sorted((first.profiles_, second.profiles_), key=len, reverse=True)
    return match_profiles(larger, smaller).score


def centroid_match(first: Arrays, second: Arrays, count: int, n_init: int = 3) -> float:
    kmeans = KMeans(count, n_init=n_init, random_state=0)
    centroids = [kmeans.fit(_directions(half)).cluster_centers_ for half in (first, second)]
    return match_profiles(*centroids).score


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


def _recovery(response: str, strength: str, as_runs: bool, n_seeds: int) -> list[object]:
    found, told, last, models = [], [], [], []
    for seed in range(n_seeds):
        truth = simulate_systems(response, strength, as_runs=as_runs, random_state=seed)
        subjects = [summarise(runs) for runs in truth.subjects] if as_runs else truth.subjects
        models.append(model := FunctionalSystems().fit(subjects))
        found.append(_agreement(truth, model.labels_))
        told.append(
            _kmeans(truth, [own.effects().values for own in subjects] if as_runs else subjects)
        )
        if as_runs:
            peaks = model.hrf_times_[model.hrf_.argmax(axis=1)]
            last.append(np.abs(peaks - truth.hrf_peaks).max())
        else:
            last.append(_ceiling(truth, response, strength))
    counts = [model.n_systems_ for model in models]
    return [
        f"{response}, {strength}",
        f"{sum(model.response_ == response for model in models)} of {n_seeds}",
        " to ".join(map(str, dict.fromkeys([min(counts), max(counts)]))),
        _each(found),
        f"{np.mean(told):.3f}",
        f"{max(last):.2f} s" if as_runs else f"{np.mean(last):.3f}",
    ]


def _held_out(first: Arrays, second: Arrays) -> dict[str, str]:
    """How well the first half predicts the second, and how well the halves' systems match."""
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        model, other = (FunctionalSystems().fit(half) for half in (first, second))

    def usable(subjects: Arrays) -> Arrays:
        return [own[labels >= 0] for own, labels in zip(subjects, model.labels_, strict=True)]

    directions = _directions(usable(first))
    mixture = GaussianMixture(25, covariance_type="spherical", random_state=0).fit(directions)
    variances, axes = np.linalg.eigh(directions.T @ directions)
    predictions = {
        "`responses_`": usable(model.responses_),
        "Own": [directions],
        "Wiener": [directions @ axes * (variances / (variances + variances.mean())) @ axes.T],
        "Profiles": usable([own @ model.profiles_ for own in model.probabilities_]),
        "Mixture": [mixture.predict_proba(directions) @ mixture.means_],
    }
    scores = {name: mean_correlation(own, usable(second)) for name, own in predictions.items()}
    scores["Systems match"] = profile_match(model, other)
    scores["k-means match"] = centroid_match(first, second, model.n_systems_)
    found = ", ".join(f"{one.n_systems_} {one.response_}" for one in (model, other))
    return {"Systems in each half": found} | {name: f"{r:.3f}" for name, r in scores.items()}


def _real_data() -> str:
    first, second, _ = load_mdtb()
    everyone = range(len(first))
    samples = {
        "**All 12**": everyone,
        "First 6": everyone[:6],
        "Last 6": everyone[6:],
        "Odd 6": everyone[::2],
        "Even 6": everyone[1::2],
        **{f"{at + 1} to {at + 3}": everyone[at : at + 3] for at in everyone[::3]},
    }
    rows = {
        name: _held_out([first[at] for at in chosen], [second[at] for at in chosen])
        for name, chosen in samples.items()
    }
    header = ["Subjects", *rows["First 6"]]
    return table(header, [[name, *row.values()] for name, row in rows.items()])


def _counts() -> str:
    rows = []
    for smoothness, correlation in [(0, 0), (2, 0), (4, 0), (0, 0.6), (2, 0.6)]:
        noise = {"smoothness": smoothness, "correlation": correlation, "n_voxels": 1728}
        models = [
            FunctionalSystems().fit(simulate_systems("graded", strength, **noise).subjects)
            for strength in (0, "strong")
        ]
        independent = f"{models[0].effective_voxels_.mean():.0f}"
        rows.append([smoothness, correlation, independent, *(model.n_systems_ for model in models)])
    header = ["FWHM (voxels)", "Correlation of conditions", "Independent voxels of 1,728"]
    return table([*header, "Systems in pure noise", "Systems where 12 are planted"], rows)


def _categories() -> str:
    rows = []
    for response in ("binary", "graded"):
        truth = simulate_systems(response, "weak")
        labels = FunctionalSystems(stimulus_clusters=True).fit(truth.subjects).stimulus_labels_
        agreement = adjusted_rand_score(truth.categories, labels)
        rows.append([f"{response}, weak", labels.max() + 1, f"{agreement:.3f}"])
    return table(["Data", "Categories found", "Adjusted Rand index"], rows)


def run(n_seeds: int = 10) -> str:
    real = _real_data()
    header = ["Data", "Right model chosen", "Systems", "Adjusted Rand index", "k-means"]
    from_runs = [_recovery("binary", strength, True, n_seeds) for strength in STRENGTHS]
    from_effects = [
        _recovery(response, strength, False, n_seeds)
        for response in ("binary", "graded")
        for strength in STRENGTHS
    ]
    return f"""# Functional systems: accuracy

Every fit is `FunctionalSystems()` with its defaults, given no neighbours.

## Real data

The multi-domain task battery (King et al. 2019): 12 subjects, 29 conditions in two independent
halves. Each method sees the first half only. A voxel's prediction is correlated with its second
half across conditions, and the correlations are averaged. The baselines see voxels at unit length.

- **Own** is the voxel's first half, and **Wiener** that shrunk along the group's principal axes.
- **Profiles** is `probabilities_ @ profiles_`, and **Mixture** its like from a spherical Gaussian
  mixture of 25.
- A **match** is the mean correlation of matched profiles from the two halves, where a system
  without a partner counts as 0. k-means gets as many centroids as the first half has systems.

Some of the model's rules were chosen on these data, so other studies may show smaller margins.

{real}

## Recovery of simulated systems

`simulate_systems` with seeds 0 to {n_seeds - 1}: 6 subjects of 1,000 voxels, 69 stimuli and
12 systems. k-means is told the number and sees the effects at unit length. From runs, with an HRF
for each subject:

{table([*header, "Worst HRF peak error"], from_runs)}

From effects of about the same precision. The ceiling is what an observer reaches who knows the
true profiles, weights, noise and distribution of amplitudes.

{table([*header, "Ceiling"], from_effects)}

## The number of systems under dependent noise

Simulated graded effects of 6 subjects and 69 conditions. The noise is smoothed in space, correlated
between consecutive conditions, or both.

{_counts()}

## Categories of stimuli

Simulated effects with 9 planted categories of 69 stimuli, fitted with `stimulus_clusters=True`.

{_categories()}
"""
