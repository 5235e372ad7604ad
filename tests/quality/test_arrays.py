"""Copies, units and labels among arrays that are given in Python."""

import warnings

import numpy as np
import pytest
from sklearn.base import clone

from boldscout import ProfileMixture, Run, StudyWarning, TensorICA, TimecourseMixture
from boldscout.glm.statistics import summarise
from boldscout.quality.arrays import without_placeholders
from tests.quality.planted import EVENTS, N_VOLUMES, T_R, series

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")


def run(seed, scale=1, events=EVENTS):
    return Run(scale * series(seed).reshape(-1, N_VOLUMES).T[:, :100], events, T_R)


@pytest.mark.parametrize(
    ("seed", "scale", "words"),
    [(0, 2, r"runs\[0\], runs\[2\] hold the same data"), (2, 0.1, r"runs\[2\]: its noise is 1/10")],
)
def test_a_copy_or_a_run_in_other_units_is_named(seed, scale, words):
    with pytest.warns(StudyWarning, match=words):
        summarise([run(0), run(1), run(seed, scale)], hrf_model="canonical")


def test_equal_numbers_are_one_condition_whatever_the_case_of_the_columns():
    whole = EVENTS.assign(trial_type=[1, 2] * 3)
    decimal = whole.astype(float).rename(columns=str.title)
    with pytest.warns(StudyWarning, match="'1' and '1.0', '2' and '2.0' are equal numbers"):
        found = summarise([run(0, events=whole), run(1, events=decimal)], hrf_model="canonical")
    assert found.conditions == ("1", "2")


def subjects():
    rng = np.random.default_rng(0)
    profiles = np.repeat(rng.normal(0, 3, (2, 5)), 30, axis=0)
    return profiles + rng.normal(0, 0.3, (3, 60, 5))


@pytest.mark.parametrize("model", [ProfileMixture(2, n_init=1), TensorICA(1, n_init=1)])
def test_a_map_of_zeros_is_fitted_as_a_missing_one(model):
    zeroed, missing = subjects(), subjects()
    zeroed[1, :, 2], missing[1, :, 2] = 0, np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(
            clone(model).fit(zeroed).profiles_, clone(model).fit(missing).profiles_
        )
    assert "[1] has one value in all voxels of column 2" in str(caught[0].message)


def test_the_reference_of_a_contrast_is_no_placeholder():
    effects = subjects() - subjects()[..., :1]
    np.testing.assert_array_equal(without_placeholders(dict(enumerate(effects))), effects)


def test_networks_name_a_corrupt_volume():
    courses = series().reshape(-1, N_VOLUMES)
    courses[:, 40] = 0
    with pytest.warns(StudyWarning, match="a corrupt one, at time point 41"):
        TimecourseMixture(2, n_init=1).fit(courses)
