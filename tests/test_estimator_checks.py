"""scikit-learn's conventions. docs/python.md lists the checks that do not apply."""

import inspect
import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import check_estimator

import boldscout
from boldscout.models.base import Model
from boldscout.simulate.blobs import simulate_blobs
from boldscout.simulate.networks import simulate_networks
from boldscout.simulate.sources import simulate_sources
from boldscout.simulate.systems import simulate_systems

pytestmark = pytest.mark.filterwarnings("ignore")

#: Estimators of one (samples, features) array, with the checks that do not apply to each.
OF_ONE_ARRAY = {
    boldscout.ProfileMixture(2, n_init=2): set(),
    boldscout.TimecourseMixture(2, n_init=2): set(),
    boldscout.SpectralNetworks(2, n_init=2): set(),
    # Its rows are the voxels of one map, not samples, and `transform` gives a row for each map.
    boldscout.TensorICA(n_init=1): {
        "check_transformer_data_not_an_array",
        "check_transformer_general",
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
    },
}
#: Estimators of several people's arrays or of images, each with the arguments of a small fit.
OF_OTHER_INPUT = {
    boldscout.FunctionalSystems(n_restarts=1): lambda: [
        simulate_systems("graded", n_subjects=2, n_voxels=60, n_conditions=8, n_systems=2).subjects
    ],
    boldscout.GroupNetworks(2, n_init=2): lambda: [[simulate_networks(60, 30, 2)[0]] * 2],
    boldscout.TopographicSources(2, n_iter=20, n_chains=1): lambda: [
        part[0] for part in simulate_sources((16, 16), 2).data
    ],
    boldscout.ActivationBlobs(n_iter=20, burn_in=10, n_chains=1): lambda: [
        simulate_blobs().images[:3]
    ],
}
#: The checks that do not fit a made-up (samples, features) array.
WITHOUT_A_FIT = {
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_estimator_tags_renamed",
    "check_estimators_unfitted",
    "check_get_params_invariance",
    "check_mixin_order",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_set_params",
    "check_valid_tag_types",
}


def name_of(estimator):
    return type(estimator).__name__


def outcomes(estimator, status):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    return {result["check_name"] for result in results if result["status"] == status}


def test_every_estimator_is_checked():
    public = (getattr(boldscout, name) for name in boldscout.__all__)
    estimators = {kind for kind in public if inspect.isclass(kind) and issubclass(kind, Model)}
    assert estimators == set(map(type, OF_ONE_ARRAY | OF_OTHER_INPUT))


@pytest.mark.parametrize("estimator", OF_ONE_ARRAY, ids=name_of)
def test_all_checks_that_apply_pass(estimator):
    assert outcomes(estimator, "failed") == OF_ONE_ARRAY[estimator]


@pytest.mark.parametrize("estimator", OF_OTHER_INPUT, ids=name_of)
def test_the_checks_that_need_no_fit_pass(estimator):
    assert WITHOUT_A_FIT - outcomes(estimator, "passed") == set()


@pytest.mark.parametrize("estimator", OF_OTHER_INPUT, ids=name_of)
def test_a_fit_to_its_own_kind_of_input_keeps_the_conventions(estimator, tmp_path):
    model, arguments = clone(estimator), OF_OTHER_INPUT[estimator]()
    given = pickle.dumps(arguments)
    with pytest.raises(NotFittedError):
        model.save(tmp_path / "unfitted.npz")
    assert model.fit(*arguments) is model
    assert model.get_params() == estimator.get_params()
    assert pickle.dumps(arguments) == given
    added = set(vars(model)) - set(vars(estimator))
    assert added and all(name.endswith("_") or name.startswith("_") for name in added)
    pickle.loads(pickle.dumps(model)).save(tmp_path / "pickled.npz")
    model.fit(*arguments).save(tmp_path / "refitted.npz")
    with np.load(tmp_path / "pickled.npz") as first, np.load(tmp_path / "refitted.npz") as second:
        np.testing.assert_equal(dict(first), dict(second))
