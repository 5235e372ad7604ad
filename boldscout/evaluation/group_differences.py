"""Permutation tests of groups and covariates on each person's sizes, profiles and couplings.

The statistic is t with the HC2 standard error, which for two groups is Welch's. So a group that
merely varies more is not taken for one that differs. Residuals are permuted as in Freedman and
Lane (1983), and the largest |t| of each permutation gives family-wise corrected p-values. That is
still too lenient where a small group varies more, so the residuals' signs are flipped too (the
wild bootstrap), and the larger p counts.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space

from boldscout.arrays import Floats
from boldscout.evaluation.group_design import Contrast, Design, has_full_rank
from boldscout.models import parallel
from boldscout.models.missing import observation_patterns

LEVEL = 0.05
#: What names one measured quantity in the table of values.
KEYS = ["index", "name", "measure", "feature"]
_RESULTS = ["n", "estimate", "ci_low", "ci_high", "effect_size", "t", "p", "p_corrected"]
#: Permuted values held at once: 2 MB, which stays in the cache.
_BLOCK = 2**18
#: A permutation that only swaps equals must count as a tie, despite rounding.
_TIE = 1e-9
#: The least standard error, so that a quantity that never varies gets a t of 0.
_TINY = 1e-150


def compare_people(
    values: pd.DataFrame, people: Sequence[str], design: Design, n_permutations: int, seed: int
) -> pd.DataFrame:
    """Test each contrast on a tidy table with participant_id, `KEYS` and value.

    `people` names the design's rows. A family is one term and one measure, such as all sizes.
    """
    quantities = values.drop_duplicates(KEYS)[KEYS].reset_index(drop=True)
    data = np.full((len(people), len(quantities)), np.nan)
    rows = pd.Index(people).get_indexer(values["participant_id"])
    data[rows, values.groupby(KEYS, sort=False, dropna=False).ngroup()] = values["value"]
    draws = np.random.default_rng(seed).random((n_permutations, len(people)))
    tables = []
    for term in dict.fromkeys(contrast.term for contrast in design.contrasts):
        contrasts = [contrast for contrast in design.contrasts if contrast.term == term]
        for _, family in quantities.groupby("measure", sort=False):
            results = permutation_test(data[:, family.index], design.matrix, contrasts, draws)
            for contrast, result in zip(contrasts, results, strict=True):
                named = family.reset_index(drop=True).assign(term=term, contrast=contrast.name)
                tables.append(pd.concat([named, result], axis="columns"))
    return pd.concat(tables, ignore_index=True)


def permutation_test(
    data: Floats, matrix: Floats, contrasts: Sequence[Contrast], draws: Floats
) -> list[pd.DataFrame]:
    """For each contrast, a row for each column of (people, quantities), corrected over all.

    A row of the uniform (permutations, people) `draws` gives an order and signs. People with NaN
    are left out of that column, and a column that cannot be tested gets NaN.
    """
    results = [{name: np.full(data.shape[1], np.nan) for name in _RESULTS} for _ in contrasts]
    largest = np.zeros((2, len(draws)))
    patterns, pattern_of = observation_patterns(np.isfinite(data).T)
    for index, present in enumerate(patterns):
        if present.sum() <= matrix.shape[1] or not has_full_rank(matrix[present]):
            continue
        columns = np.flatnonzero(pattern_of == index)
        # Less the first person's, a quantity that is the same in everyone is exactly 0.
        observed = data[present][:, columns] - data[present][0, columns]
        for contrast, result in zip(contrasts, results, strict=True):
            model = _Model(matrix[present], contrast)
            if not model.is_testable:
                continue
            found = model.describe(observed)
            if len(draws):
                found["p"], maxima = model.resample(observed, draws[:, present])
                largest = np.maximum(largest, maxima)
            for name, values in found.items():
                result[name][columns] = values
    for result in results if len(draws) else ():
        threshold = np.abs(result["t"]) * (1 - _TIE)
        smaller = np.min([np.searchsorted(np.sort(null), threshold) for null in largest], axis=0)
        corrected = (1 + len(draws) - smaller) / (1 + len(draws))
        result["p_corrected"] = np.where(np.isnan(threshold), np.nan, corrected)
    return [pd.DataFrame(result) for result in results]


class _Model:
    """One contrast of one design."""

    def __init__(self, matrix: Floats, contrast: Contrast) -> None:
        self.spread = contrast.spread
        self.basis, triangle = np.linalg.qr(matrix)
        self.nuisance = np.linalg.qr(matrix @ null_space(contrast.weights[None]))[0]
        #: The estimate is `loadings @ data`, and its variance `variance_weights @ residuals²`.
        self.loadings = self.basis @ np.linalg.solve(triangle.T, contrast.weights)
        free = 1 - np.square(self.basis).sum(axis=1)
        fitted_exactly, matters = free < _TIE, np.abs(self.loadings) > _TIE * np.ptp(self.loadings)
        #: A level with one member has no variance to estimate.
        self.is_testable = not (fitted_exactly & matters).any()
        self.variance_weights = np.where(
            fitted_exactly, 0, self.loadings**2 / np.maximum(free, _TIE)
        )

    def describe(self, data: Floats) -> dict[str, Floats]:
        estimate, error = self._estimate(data)
        residual_maker = np.eye(len(data)) - self.basis @ self.basis.T
        deviation = np.sqrt(np.square(residual_maker @ data).sum(axis=0) / residual_maker.trace())
        # Satterthwaite's degrees of freedom for this variance (Bell and McCaffrey 2002).
        form = residual_maker * self.variance_weights @ residual_maker
        margin = error * stats.t.ppf(1 - LEVEL / 2, form.trace() ** 2 / np.square(form).sum())
        return {
            "n": np.full(data.shape[1], float(len(data))),
            "estimate": estimate,
            "ci_low": estimate - margin,
            "ci_high": estimate + margin,
            "effect_size": estimate * self.spread / np.maximum(deviation, _TIE * error),
            "t": estimate / error,
        }

    def resample(self, data: Floats, draws: Floats) -> tuple[Floats, Floats]:
        """Each column's uncorrected p, and the (2, draws) largest |t| when permuted and flipped."""
        residuals = data - self.nuisance @ (self.nuisance.T @ data)
        threshold = np.abs(np.divide(*self._estimate(data))) * (1 - _TIE)
        n_extreme, maxima = np.zeros((2, data.shape[1])), []
        for block in np.array_split(draws, min(len(draws), 1 + len(draws) * data.size // _BLOCK)):
            parallel.checkpoint()
            permuted = residuals[block.argsort(axis=1).T]
            flipped = residuals[:, None] * np.where(block.T < 0.5, -1.0, 1.0)[..., None]
            both = np.stack([permuted, flipped], axis=1).reshape(len(data), -1)
            t = np.abs(np.divide(*self._estimate(both))).reshape(2, len(block), -1)
            n_extreme += (t >= threshold).sum(axis=1)
            maxima.append(t.max(axis=2))
        return (1 + n_extreme.max(axis=0)) / (1 + len(draws)), np.hstack(maxima)

    def _estimate(self, data: Floats) -> tuple[Floats, Floats]:
        """The contrast and its standard error, which rounding must not take to 0."""
        estimate = self.loadings @ data
        variance = self.variance_weights @ np.square(data - self.basis @ (self.basis.T @ data))
        return estimate, np.maximum(np.sqrt(variance), _TIE * np.abs(estimate) + _TINY)
