import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

from benchmarks.glm_data import random_events, responses
from boldscout.glm.design import condition_regressors, nuisance_basis, project_out
from boldscout.glm.estimability import planned_problems
from boldscout.glm.hrf import double_gamma, hrf_basis
from boldscout.inputs.study import BoldRun, Event

TIMES = 2.0 * np.arange(150)


def table(*rows):
    return pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])


@pytest.mark.parametrize("blocks", [True, False])
def test_canonical_regressors_are_nilearns(blocks):
    events = random_events(np.random.default_rng(0), ["a", "b"], 300, blocks)
    events["onset"] -= 12
    ours = condition_regressors(events, TIMES, hrf_basis("canonical"))[1][..., 0]
    theirs = responses(events, ["a", "b"], TIMES)
    assert np.abs(ours - theirs).max() < 0.04 * theirs.max()


def test_drift_is_nilearns():
    theirs = make_first_level_design_matrix(TIMES, high_pass=0.01).to_numpy()
    ours = nuisance_basis(150, 2.0, 0.01)
    assert ours.shape == theirs.shape
    assert np.abs(project_out(ours, theirs)).max() < 1e-9


def test_redundant_confounds_cost_no_degree_of_freedom():
    signal = np.random.default_rng(0).normal(size=150)
    confounds = np.c_[1e-6 * signal, 1e4 + signal, np.zeros(150), np.full(150, 0.1)]
    assert nuisance_basis(150, 2.0, 0, confounds).shape == (150, 2)


def test_an_impulse_is_as_strong_as_a_second():
    events = table((20.0, 0.0, "impulse"), (19.5, 1.0, "second"))
    regressors = condition_regressors(events, TIMES, hrf_basis())[1]
    np.testing.assert_allclose(regressors[:, 0], regressors[:, 1], atol=0.015)


@pytest.mark.parametrize("shift", [-5.7, -3.2, 0.4, 3.3])
def test_the_basis_holds_early_and_late_responses(shift):
    basis = hrf_basis()
    curve = double_gamma(basis.times - shift)
    weights = basis.normalise(-curve @ basis.functions)
    assert np.corrcoef(curve, basis.curve(weights))[0, 1] > 0.99
    assert basis.peak_time(weights) == pytest.approx(5 + shift, abs=0.25)


def planned(*runs, high_pass=0.008):
    events = [tuple(Event(onset, 5.0, name) for name, onset in run.items()) for run in runs]
    return planned_problems([BoldRun({}, (), 2.0, run) for run in events], high_pass, "sub-01")


def test_conditions_that_coincide_are_named_in_groups():
    first, second = map(str, planned({"a": 10, "b": 10, "fine": 40, "x": 70, "y": 70}))
    assert "'a', 'b' apart" in first
    assert "'x', 'y' apart" in second


def test_another_run_can_tell_conditions_apart():
    assert not planned({"a": 10, "b": 10}, {"a": 10})


def test_a_cut_off_in_seconds_is_refused():
    (problem,) = planned({"a": 10}, high_pass=128)
    assert problem.where == "--high-pass"
