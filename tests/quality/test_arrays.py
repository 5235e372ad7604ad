"""Copies, units and labels among arrays that are given in Python."""

import pytest

from boldscout import Run, StudyWarning
from boldscout.glm.statistics import summarise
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
