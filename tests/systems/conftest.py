import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from boldscout import FunctionalSystems
from boldscout.models.systems.binary import Binary
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.intake import validate_group
from boldscout.simulate.systems import simulate_systems

SMALL = {"n_subjects": 3, "n_voxels": 300, "n_conditions": 40, "n_systems": 4, "random_state": 1}


def agreement(truth, found):
    return adjusted_rand_score(np.concatenate(truth), np.concatenate(found))


def family_of(response, data, tempering=1.0):
    subjects = [entry.subject for entry in validate_group(data, None, None)[1]]
    make = Binary if response == "binary" else Graded.of
    return make(subjects, np.full(len(subjects), tempering), Hierarchy(100, 5), 1)


@pytest.fixture(scope="session")
def graded():
    return simulate_systems("graded", **SMALL)


@pytest.fixture(scope="session")
def graded_fit(graded):
    return FunctionalSystems(n_restarts=3).fit(graded.subjects)


@pytest.fixture(scope="session")
def binary_runs():
    return simulate_systems("binary", as_runs=True, **SMALL)
