import time
import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from boldscout import InputError, TopographicSources
from boldscout.evaluation.source_baselines import VOXEL_MEANS
from boldscout.evaluation.sources import SOURCES, score_held_out_runs
from boldscout.simulate.sources import simulate_sources

MODEL = TopographicSources(3, inference="variational")


@pytest.fixture(scope="module")
def one():
    return simulate_sources((16, 16), 3, noise=1).subjects[0]


def scores(images, design, coords, runs):
    return score_held_out_runs(MODEL, images, design, coords, runs).set_index("method")


def test_sources_beat_the_baselines_where_the_model_is_true(one):
    table = scores(one.images, one.design, one.coords, one.runs)
    assert table["reconstruction_error"].idxmin() == SOURCES
    assert table["class_reproducibility"].idxmax() == SOURCES
    assert table.loc[SOURCES, "component_reproducibility"] > 0.95
    assert table["accuracy"].min() > 0.8
    errors = []
    for run in range(4):
        held = one.runs == run
        means = np.linalg.lstsq(one.design[~held], one.images[~held])[0]
        errors.append(np.mean((one.images[held] - one.design[held] @ means) ** 2))
    assert table.loc[VOXEL_MEANS, "reconstruction_error"] == pytest.approx(np.mean(errors))


def test_nothing_decodes_pure_noise(one):
    noise = np.random.default_rng(0).normal(size=one.images.shape)
    assert scores(noise, one.design, one.coords, one.runs)["accuracy"].max() < 0.75


def test_a_class_seen_in_one_run_and_a_subject_with_one_run_are_not_scored(one):
    rare = np.arange(40) < 2
    design = np.c_[one.design * ~rare[:, None], rare]
    table = scores([one.images] * 2, design, one.coords, [one.runs, np.zeros(40)])
    assert set(table["subject"]) == {0}
    assert table.loc[SOURCES, "accuracy"] > 0.8


def test_folds_on_threads_leave_the_warning_filters_alone(one, monkeypatch):
    fit, before = LogisticRegression.fit, list(warnings.filters)

    def fit_while_other_threads_run(self, *arrays):
        time.sleep(0.02)
        return fit(self, *arrays)

    monkeypatch.setattr(LogisticRegression, "fit", fit_while_other_threads_run)
    model = clone(MODEL).set_params(n_jobs=4)
    score_held_out_runs(model, one.images, one.design, one.coords, one.runs)
    assert warnings.filters == before


def test_what_cannot_be_scored_is_refused(one):
    with pytest.raises(InputError, match="two runs"):
        scores(one.images, one.design, one.coords, np.zeros(40))
    with pytest.raises(InputError, match="one-hot"):
        scores(one.images, one.design / 2, one.coords, one.runs)
