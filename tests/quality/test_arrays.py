"""Copies, units and labels among arrays that are given in Python."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from boldscout import (
    FunctionalSystems,
    ProfileMixture,
    Run,
    StudyWarning,
    TensorICA,
    TimecourseMixture,
)
from boldscout.glm.statistics import summarise
from boldscout.models.blobs.images import check_maps
from boldscout.models.sources.subjects import read_subjects
from boldscout.models.systems.intake import validate_group
from boldscout.quality.arrays import without_placeholders
from boldscout.quality.copies import map_signature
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


def test_zeros_in_one_run_do_not_dilute_the_effects_of_the_others():
    clean = [run(0), run(1)]
    bold = clean[1].bold * (np.arange(100) >= 10)
    with pytest.warns(StudyWarning, match=r"runs\[1\] has no measurement .* in 10 voxels"):
        found = summarise([clean[0], Run(bold, EVENTS, T_R)], hrf_model="canonical").effects()
    expected = summarise(clean, hrf_model="canonical").effects().values
    assert not found.values[:10].any()
    np.testing.assert_allclose(found.values[10:], expected[10:], atol=0.3)


def test_a_condition_that_the_drift_terms_absorb_is_named():
    events = pd.DataFrame({"onset": [40, 10], "duration": [100, 2], "trial_type": ["long", "b"]})
    runs = [Run(run(0).bold, events, T_R)]
    with pytest.warns(StudyWarning, match="of 'long', whose .* Lower high_pass"):
        summarise(runs, hrf_model="canonical", high_pass=0.02)
    summarise(runs, hrf_model="canonical", high_pass=0.001)


def subjects():
    rng = np.random.default_rng(0)
    profiles = np.repeat(rng.normal(0, 3, (2, 5)), 30, axis=0)
    return profiles + rng.normal(0, 0.3, (3, 60, 5))


@pytest.mark.parametrize(
    "model",
    [ProfileMixture(2, n_init=1), TensorICA(1, n_init=1), FunctionalSystems(n_restarts=1)],
)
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
    effects[2, :, 0] = np.nan
    np.testing.assert_array_equal(without_placeholders(dict(enumerate(effects))), effects)


def test_networks_name_a_corrupt_volume():
    courses = series().reshape(-1, N_VOLUMES)
    courses[:, 40] = 0
    with pytest.warns(StudyWarning, match="a corrupt one, at time point 41"):
        TimecourseMixture(2, n_init=1).fit(courses)


def test_a_map_is_a_copy_in_any_unit_but_not_under_other_noise():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=5000) * (np.arange(5000) > 900)
    assert map_signature(signal) == map_signature(np.where(signal, 37.5 * signal, np.nan))
    assert map_signature(signal) != map_signature(signal * rng.normal(1, 0.01, 5000))
    assert map_signature(1.0 * (signal > 0)) != map_signature(2.0 * (signal > 0))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: [x[0], x[1], 3 * x[0]], r"subjects\[0\], subjects\[2\] hold the same data"),
        (lambda x: [x[[0, 1, 0]]], r"subjects\[0\]\[0\], subjects\[0\]\[2\] hold the same"),
        (lambda x: [x * [[[1]], [[100]], [[1]]]], r"subjects\[0\]\[1\]: its scale is \d+ times"),
    ],
)
def test_systems_name_copies_and_repeats_in_other_units(spoil, words):
    with pytest.warns(StudyWarning, match=words):
        validate_group(spoil(subjects()), None, None)


def test_systems_match_columns_by_their_numbers_and_keep_a_reference_in_any_column():
    first, second, _ = subjects() - subjects()[..., :1]
    decimal = pd.DataFrame(second, columns=np.arange(5.0)).iloc[:, ::-1]
    with pytest.warns(StudyWarning, match="are equal numbers"):
        names, (one, other) = validate_group([pd.DataFrame(first), decimal], None, None)
    assert names == list("01234")
    assert one.subject.present.all() and other.subject.present.all()
    np.testing.assert_allclose(other.subject.effects * other.subject.unit, second, atol=1e-5)


def test_sources_leave_out_a_blank_image_and_name_other_units():
    images, design = subjects().transpose(0, 2, 1), np.eye(5)
    images[0, 3] = 0
    images[2] *= 100
    with pytest.warns(StudyWarning) as caught:
        read = read_subjects(images, design, np.arange(60.0)[:, None])
    np.testing.assert_array_equal(read[0].design, design[[0, 1, 2, 4]])
    assert "row 3, which counts as missing" in str(caught[0].message)
    assert "images[2]: its scale" in str(caught[1].message)


@pytest.mark.parametrize("outside", [1e-17, -999])
def test_blobs_take_dust_and_codes_for_the_outside_and_name_copies(outside):
    images = np.random.default_rng(0).normal(size=(3, 12, 12))
    images[:, :4] = outside * (images[:, :4] if abs(outside) < 1 else 1)
    images[2] = images[0]
    with pytest.warns(StudyWarning) as caught:
        maps = check_maps(images, groups=[1, "1.0", 2])
    assert np.isfinite(maps.volumes).sum(axis=(1, 2, 3)).tolist() == [96] * 3
    assert maps.groups.tolist() == [0, 0, 1]
    assert "images[0], images[2] hold the same data" in str(caught[0].message)
