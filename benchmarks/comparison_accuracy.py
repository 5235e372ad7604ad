"""Systems, the profile mixture and tensorial ICA on the same scores; the test on null data."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.harness import table
from benchmarks.mdtb import load_mdtb
from boldscout import FunctionalSystems, ProfileMixture, StudyWarning, TensorICA, evaluation
from boldscout.simulate.systems import simulate_systems

N_RESTARTS = 4
N_PERMUTATIONS = 2000
PUBLISHED = {"Systems": "0.95 ± 0.16", "Mixture": "0.97 ± 0.13", "ICA": "0.68 ± 0.31"}
SCORES = ["Profiles", "Classification", "Consistent", "Mean consistency", "Halves of subjects"]


class Fit(NamedTuple):
    profiles: np.ndarray
    predictions: Sequence[np.ndarray]
    signed: bool = True


def fit_systems(effects: Sequence[np.ndarray]) -> Fit:
    model = FunctionalSystems(n_restarts=N_RESTARTS, verbose=False).fit(list(effects))
    return Fit(model.profiles_, model.responses_)


def fit_mixture(effects: Sequence[np.ndarray], count: int = 15) -> Fit:
    model = ProfileMixture(count, N_RESTARTS, verbose=False).fit(list(effects))
    return Fit(model.profiles_, [weights @ model.profiles_ for weights in model.probabilities_])


def fit_ica(effects: Sequence[np.ndarray], count: int | None = None) -> Fit:
    model = TensorICA(count, N_RESTARTS, verbose=False).fit(np.array(effects))
    predictions = [model.transform(one).T @ model.profiles_ + np.nanmean(one, 0) for one in effects]
    return Fit(model.profiles_, predictions, signed=False)


METHODS = {"Systems": fit_systems, "Mixture": fit_mixture, "ICA": fit_ica}


def consistency(
    fit: Fit,
    effects: Sequence[np.ndarray],
    n_permutations: int,
    seed: int = 0,
    covariance: np.ndarray | None = None,
) -> Any:
    count, signed = len(fit.profiles), fit.signed
    own = [
        evaluation.individual_profiles(one, count, covariance=covariance, independent=not signed)
        for one in effects
    ]
    return evaluation.consistency_test(
        fit.profiles,
        own,
        n_permutations,
        covariances=[covariance] * len(own),
        signed=signed,
        random_state=seed,
    )


def score(
    method: Callable[..., Fit], effects: Sequence[np.ndarray], categories: Sequence[str]
) -> tuple[Fit, list[object]]:
    """Conditions beyond those that have a category are left out of the classification."""
    fit = method(effects)
    classified = evaluation.classification_score(fit.profiles[:, : len(categories)], categories)
    tested = consistency(fit, effects, N_PERMUTATIONS)
    halves = [method(effects[half::2]).profiles for half in (0, 1)]
    agreement, _ = evaluation.agreement_test(*halves, n_permutations=0, signed=fit.signed)
    return fit, [
        len(fit.profiles),
        f"{classified.score:.2f} ± {classified.spread:.2f}",
        np.count_nonzero(tested.p_corrected <= 0.05),
        f"{tested.scores.mean():.2f}",
        f"{agreement:.2f}",
    ]


def simulated_table(n_voxels: int) -> str:
    truth = simulate_systems("binary", "weak", n_subjects=10, n_voxels=n_voxels)
    categories = truth.categories[:64].astype(str).tolist()
    aligned = [one[np.argsort(z)] for one, z in zip(truth.subjects, truth.labels, strict=True)]
    shifts = np.random.default_rng(0).normal(0, n_voxels / len(truth.profiles), len(aligned))
    shifted = [np.roll(one, int(by), axis=0) for one, by in zip(aligned, shifts, strict=True)]
    cases = [(name, name, shifted) for name in METHODS] + [("ICA, no shift", "ICA", aligned)]
    rows = []
    for title, name, effects in cases:
        fit, scores = score(METHODS[name], effects, categories)
        recovered = evaluation.match_profiles(truth.profiles, fit.profiles, signed=fit.signed)
        rows.append([title, *scores, f"{recovered.score:.2f}", PUBLISHED.get(title, "")])
    return table(["Method", *SCORES, "Planted profiles", "Published classification"], rows)


def real_table() -> str:
    first, second, tasks = load_mdtb()
    rows = []
    for name, method in METHODS.items():
        fit, scores = score(method, first, tasks)
        held_out = evaluation.prediction_score(np.vstack(fit.predictions), np.vstack(second))
        rows.append([name, *scores, f"{held_out:.3f}"])
    own = evaluation.prediction_score(np.vstack(first), np.vstack(second))
    rows.append(["The voxel's own effects", *[""] * len(SCORES), f"{own:.3f}"])
    return table(["Method", *SCORES, "Held-out prediction"], rows)


def null_table(n_studies: int) -> str:
    rows = []
    lags = np.abs(np.subtract.outer(range(16), range(16)))
    mixture = partial(fit_mixture, count=5)
    cases = [
        ("Mixture", mixture, 0, None),
        ("ICA", partial(fit_ica, count=5), 0, None),
        ("Mixture, one design", mixture, 0.3, 0.3**lags),
        ("Mixture, one design, covariance withheld", mixture, 0.3, None),
    ]
    for title, method, correlation, covariance in cases:
        one_each, every, any_passed = [], [], []
        for seed in range(n_studies):
            noise = simulate_systems(
                strength=0,
                n_subjects=5,
                n_voxels=343,
                n_conditions=16,
                smoothness=3,
                correlation=correlation,
                random_state=seed,
            ).subjects
            tested = consistency(method(noise), noise, 500, seed, covariance)
            one_each.append(np.random.default_rng(seed).choice(tested.p))
            every.extend(tested.p)
            any_passed.append(tested.p_corrected.min() <= 0.05)
        shares = [f"{np.mean(np.array(every) <= level):.3f}" for level in (0.01, 0.05, 0.25, 0.5)]
        uniform = stats.kstest(one_each, "uniform").pvalue
        rows.append([title, *shares, f"{uniform:.2f}", f"{np.mean(any_passed):.3f}"])
    header = ["Method", "p ≤ 0.01", "p ≤ 0.05", "p ≤ 0.25", "p ≤ 0.5", "Uniformity (KS p)"]
    return table([*header, "Studies with a corrected p ≤ 0.05"], rows)


def run(n_voxels: int = 1000, n_studies: int = 100) -> str:
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        real, simulated, null = real_table(), simulated_table(n_voxels), null_table(n_studies)
    return f"""# Systems, the profile mixture and ICA compared

Each method has {N_RESTARTS} restarts. The mixture has 15 clusters, as in Lashkari et al. (2012);
the other two choose their number. "Consistent" counts profiles with a corrected p ≤ 0.05 in
{N_PERMUTATIONS:,} permutations. [The evidence page](../methods/evidence.md) defines the scores.

## A simulation of the paper's design

Ten subjects of {n_voxels:,} voxels, 69 stimuli in 9 categories, and 12 systems with weak binary
responses, given as effects. The systems lie side by side, and each subject's layout is shifted by
a Gaussian offset whose standard deviation is one system's width. Only ICA can notice the shift.
Classification uses the 8 full categories. "Planted profiles" is the mean correlation of the true
profiles with their matches. The published scores are from the paper's real data.

{simulated}

## Real data

The multi-domain task battery (King et al. 2019): 12 subjects, 29 conditions, cerebellar voxels.
Every fit uses the first half of the data, and prediction is scored on the second. The categories
are the tasks that have two or three conditions, so classification rests on very few samples.

{real}

## The permutation test on null data

{n_studies} simulated studies of 5 subjects, 16 conditions and 343 voxels of noise alone, smoothed
to a FWHM of 3 voxels, with 5 profiles fitted. The systems on noise are with
[the verdicts](replication_accuracy.md#on-noise). The first columns give the share of uncorrected
p-values at or below each level. The Kolmogorov–Smirnov test takes one p-value from each study.
With "one design", the noise of consecutive conditions correlates at 0.3 in every subject. The last
row shows what happens when that is not known, as with one effect map of each condition.

{null}
"""
