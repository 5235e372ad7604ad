import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import boldscout
from boldscout import FunctionalSystems, InputError, StudyWarning
from boldscout.derivatives.archive import read_archive, write_archive
from boldscout.simulate.systems import simulate_systems
from tests.systems.conftest import SMALL, agreement

EFFECTS = np.random.default_rng(0).normal(size=(30, 5))


def saved_bytes(model, folder):
    model.save(folder / "model.npz")
    return (folder / "model.npz").read_bytes()


def test_the_results_agree_with_each_other(graded, graded_fit):
    model = graded_fit
    assert model.profiles_.shape == model.profile_sd_.shape == (model.n_systems_, 40)
    assert (np.diff(model.weights_.sum(axis=0)) <= 0).all()
    for labels, probabilities in zip(model.labels_, model.probabilities_, strict=True):
        assert_allclose(probabilities.sum(axis=1), 1)
        assert_array_equal(labels, probabilities.argmax(axis=1))
    assert_allclose(np.std(model.responses_), np.std(graded.responses), rtol=0.05)
    assert model.converged_
    assert (
        model.free_energy_ == model.free_energy_history_[-1] == model.restart_free_energies_.min()
    )
    assert len(model.restart_profiles_) == 3
    assert model.hrf_ is model.stimulus_labels_ is None


def test_a_saved_model_predicts_alike(graded, graded_fit, tmp_path):
    graded_fit.save(tmp_path / "model.npz")
    loaded = boldscout.load(tmp_path / "model.npz")
    assert loaded.get_params() == graded_fit.get_params()
    assert_array_equal(*(model.predict_proba(graded.subjects[0]) for model in (loaded, graded_fit)))
    with pytest.raises(NotFittedError):
        clone(loaded).predict(graded.subjects[0])


@pytest.mark.parametrize("response", [pytest.param("binary", marks=pytest.mark.slow), "graded"])
def test_threads_and_separate_jobs_give_the_same_bytes(response, tmp_path):
    subjects = simulate_systems(response, **SMALL | {"n_voxels": 4200, "n_conditions": 12}).subjects
    model = FunctionalSystems(response, n_restarts=2, n_jobs=1)
    expected = saved_bytes(model.fit(subjects), tmp_path)
    assert saved_bytes(model.set_params(n_jobs=2).fit(subjects), tmp_path) == expected
    model.set_params(n_jobs=1)
    jobs = [write_archive(tmp_path / f"{at}.npz", model.run_restart(subjects, at)) for at in (1, 0)]
    restarts = [read_archive(path) for path in jobs]
    assert saved_bytes(model.fit(subjects, restarts=restarts), tmp_path) == expected
    with pytest.raises(InputError, match="same subjects"):
        model.fit([own[::-1] for own in subjects], restarts=restarts)


@pytest.mark.parametrize("response", ["binary", "graded"])
def test_units_do_not_matter(graded, response):
    units = (1e-25, 1.0, 1e25)
    model = FunctionalSystems(response, n_restarts=1)
    plain = clone(model).fit(graded.subjects)
    model.fit([unit * own for unit, own in zip(units, graded.subjects, strict=True)])
    assert_allclose(model.profiles_, plain.profiles_, atol=1e-2)
    assert_allclose(model.responses_[0] / units[0], plain.responses_[0], atol=2e-2)


@pytest.mark.parametrize("response", ["binary", "graded"])
def test_centred_effects_with_gaps(response):
    truth = simulate_systems(response, **SMALL)
    subjects = [own - own.mean(axis=1, keepdims=True) for own in truth.subjects]
    subjects[0][:, ::8] = np.nan
    subjects[0] -= np.nanmean(subjects[0], axis=1, keepdims=True)
    subjects[1][0], subjects[1][1], subjects[1][2, 5] = np.nan, 0, np.nan
    given = [own.copy() for own in subjects]
    with pytest.warns(StudyWarning, match=r"subjects\[1\]: 3 of 300 voxels"):
        model = FunctionalSystems(response, n_restarts=2).fit(subjects)
    assert_array_equal(subjects, given)
    assert model.n_systems_ == 4
    assert agreement(truth.labels, model.labels_) > 0.85
    assert_array_equal(np.flatnonzero(model.labels_[1] < 0), [0, 1, 2])
    assert_allclose(model.probabilities_[1][0], model.weights_[1])
    filled, hidden = model.responses_[0][:, ::8], truth.responses[0][:, ::8]
    hidden = hidden - truth.responses[0].mean(axis=1, keepdims=True)
    assert np.corrcoef(filled.ravel(), hidden.ravel())[0, 1] > 0.4


def test_data_frames_are_aligned_by_name(graded):
    frames = [pd.DataFrame(own, columns=graded.conditions) for own in graded.subjects]
    frames[1] = frames[1].iloc[:, :3:-1]
    model = FunctionalSystems(n_restarts=1).fit(frames)
    assert model.conditions_ == graded.conditions
    assert agreement(graded.labels, model.labels_) > 0.9


@pytest.mark.parametrize("response", ["auto", "binary"])
@pytest.mark.parametrize(
    "subjects",
    [
        [EFFECTS[:1], EFFECTS],
        [EFFECTS[:3]],
        [EFFECTS.T],
        [EFFECTS[:, :2]],
        [EFFECTS[:, :2] - EFFECTS[:, :2].mean(axis=1, keepdims=True)],
        [np.tile(EFFECTS[0], (50, 1))],
        [np.repeat(np.eye(6, dtype=int), 40, axis=0)],
        [np.hstack([EFFECTS, EFFECTS])],
        [-np.abs(EFFECTS)],
        [np.array([EFFECTS] * 2)],
        [np.array([EFFECTS, EFFECTS + 1]), EFFECTS[None]],
        [np.array([EFFECTS[:2], EFFECTS[2:4]])],
    ],
    ids=[
        "one voxel",
        "three voxels",
        "wide",
        "two conditions",
        "one dimension",
        "copies",
        "no noise",
        "repeated columns",
        "negative",
        "equal repeats",
        "repeats that differ by a constant",
        "repeats of two voxels",
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_data_give_finite_results(subjects, response):
    model = FunctionalSystems(response, stimulus_clusters=True, n_restarts=1)
    model.fit(subjects, positions=[np.ones((own.shape[-2], 3)).cumsum(axis=0) for own in subjects])
    results = [model.axes_, model.axis_reliability_, *model.probabilities_]
    results += [model.free_energy_, model.profiles_, model.profile_sd_, *model.responses_]
    assert all(np.isfinite(result).all() for result in results)
    assert_allclose(model.predict_proba(subjects[0]).sum(axis=1), 1)


def test_too_few_steps_give_a_warning():
    with pytest.warns(StudyWarning, match="not converged"):
        assert not FunctionalSystems(n_restarts=1, max_iter=1).fit([EFFECTS]).converged_


@pytest.mark.parametrize(
    ("subjects", "keywords", "message"),
    [
        (EFFECTS, {}, r"give \[subject\]"),
        ([], {}, "one entry for each subject"),
        ([EFFECTS[0]], {}, r"shape \(5,\)"),
        ([EFFECTS[:0]], {}, r"shape \(0, 5\)"),
        (["sub-01.nii"], {}, "not an array of real numbers"),
        ([EFFECTS + 1j], {}, "not an array of real numbers"),
        ([EFFECTS, EFFECTS[:, :4]], {}, r"subjects\[1\] has 4 conditions, where 5"),
        ([EFFECTS[:, :1]], {}, "at least two"),
        ([EFFECTS * np.inf], {}, "infinite"),
        ([EFFECTS * 0], {}, "every voxel is constant"),
        ([EFFECTS * [1, 1, np.nan, 1, 1]], {}, "No subject has a value .*: 2"),
        ([EFFECTS], {"conditions": list("abcda")}, "one name for each column"),
        ([EFFECTS, pd.DataFrame(EFFECTS)], {}, "conditions="),
        ([EFFECTS], {"neighbours": [None, None]}, "2 entries for 1 subjects"),
        ([EFFECTS], {"neighbours": [[[0, 30]]]}, "among its 30 voxels"),
        ([EFFECTS[None, None]], {}, r"\(repeats, voxels, conditions\)"),
        ([[pd.DataFrame(EFFECTS), pd.DataFrame(EFFECTS).iloc[:, ::-1]]], {}, "differ in their col"),
        ([EFFECTS] * 2, {"positions": EFFECTS[:, :3]}, "for each of the 2 subjects"),
        ([EFFECTS], {"positions": [EFFECTS[:, :2]]}, r"shape \(30, 3\), and has shape \(30, 2\)"),
        ([EFFECTS], {"positions": [EFFECTS[:, :3] * np.nan]}, "finite numbers"),
    ],
)
def test_bad_input(subjects, keywords, message):
    with pytest.raises(InputError, match=message):
        FunctionalSystems().fit(subjects, **keywords)


def test_bad_runs_and_newcomers(binary_runs, graded_fit):
    with pytest.raises(InputError, match="single Run"):
        FunctionalSystems().fit(binary_runs.subjects[0])
    with pytest.raises(InputError, match="has 5 conditions, where 40"):
        graded_fit.predict(EFFECTS)
    with pytest.raises(InputError, match="fewer than two conditions"):
        graded_fit.predict(EFFECTS, conditions=list("abcde"))


@pytest.mark.parametrize(
    "parameters",
    [
        {"response": "soft"},
        {"n_restarts": 0},
        {"n_restarts": 1.5},
        {"n_systems": 0},
        {"n_systems": 31},
        {"alpha": -1},
        {"gamma": np.nan},
    ],
    ids=str,
)
def test_bad_parameters(parameters):
    with pytest.raises(InputError, match=next(iter(parameters))):
        FunctionalSystems(**parameters).fit([EFFECTS])
