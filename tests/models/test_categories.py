"""Categories of stimuli from profiles with Gaussian errors."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score

from boldscout.models.categories import GaussianCategories, in_order
from boldscout.models.categories.gaussian import _Model


def planted(n_conditions, size, departure, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n_conditions) // size
    levels = rng.normal(size=(12, labels[-1] + 1))
    estimates = rng.normal(levels[:, labels], np.hypot(departure, 0.02))
    return labels, estimates, np.full_like(estimates, 0.02**2)


@pytest.mark.parametrize(
    ("n_conditions", "size", "departure"), [(69, 8, 0.0), (69, 8, 0.4), (150, 30, 0.3)]
)
def test_categories_and_the_departure_from_them_are_recovered(n_conditions, size, departure):
    labels, estimates, variances = planted(n_conditions, size, departure)
    found = GaussianCategories.fit(estimates, variances)
    np.testing.assert_array_equal(in_order(found.probabilities).argmax(axis=1), labels)
    assert np.sqrt(found.departure) == pytest.approx(departure, abs=0.04)


def test_a_stimulus_between_two_categories_is_uncertain():
    labels, estimates, variances = planted(40, 10, 0.4)
    estimates[:, 0] = estimates[:, 1:19].mean(axis=1)
    variances[:, 0] = 25.0
    probabilities = in_order(GaussianCategories.fit(estimates, variances).probabilities)
    assert probabilities[0].max() < 0.7
    assert adjusted_rand_score(labels[1:], probabilities[1:].argmax(axis=1)) == 1


def test_the_bound_never_falls():
    _, estimates, variances = planted(30, 6, 1.0)
    model, bounds = _Model(estimates, variances), []
    probabilities, departure = np.random.default_rng(0).dirichlet(np.ones(8), 30), 0.1
    for _ in range(30):
        probabilities, _, departure, bound = model.step(probabilities, departure)
        bounds.append(bound)
    assert np.diff(bounds).min() > -1e-6
    assert bounds[-1] > bounds[0] + 10


def test_with_one_category_the_bound_is_the_exact_evidence():
    _, estimates, variances = planted(6, 6, 0.5)
    model, departure = _Model(estimates, variances), 0.1
    for _ in range(20):
        _, _, departure, bound = model.step(np.ones((6, 1)), departure)
    evidence = sum(
        multivariate_normal(cov=np.diag(noise + departure) + spread).logpdf(row)
        for row, noise, spread in zip(model.values, variances, model.spread, strict=True)
    )
    all_on_the_first_stick = -np.log(7)
    assert bound == pytest.approx(evidence + all_on_the_first_stick, abs=1e-3)
