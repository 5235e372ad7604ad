import numpy as np
import pandas as pd
import pytest

from boldscout import InputError, Run, StudyWarning

BOLD = np.arange(150).reshape(50, 3)
EVENTS = pd.DataFrame({"onset": [30, 10, 50], "duration": [1, "n/a", 0], "trial_type": [1, 2, 1]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bold": BOLD[:, 0]}, r"\(time, voxels\)"),
        ({"bold": BOLD.T}, "past the end"),
        ({"bold": np.where(BOLD == 4, np.nan, BOLD)}, "NaN or infinite values in 1 voxels"),
        ({"bold": 0 * BOLD}, "does not vary"),
        ({"bold": "bold.nii"}, "array of numbers"),
        ({"t_r": 2000}, "in seconds"),
        ({"t_r": None}, "in seconds"),
        ({"start_time": np.nan}, "start_time"),
        ({"events": "events.tsv"}, "DataFrame"),
        ({"events": EVENTS.drop(columns="trial_type")}, "no column trial_type"),
        ({"events": EVENTS.assign(onset=[3e4, 1e4, 5e4])}, "past the end"),
        ({"events": EVENTS.assign(duration=-1)}, "negative duration"),
        ({"confounds": np.ones((49, 2))}, "one row for each volume"),
        ({"confounds": np.full(50, np.inf)}, "infinite"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Run(**{"bold": BOLD, "events": EVENTS, "t_r": 2.0} | change)


def test_events_are_sorted_and_named_by_text():
    events = Run(BOLD, EVENTS, 2).events
    assert events.to_numpy().tolist() == [[10, 0, "2"], [30, 1, "1"], [50, 0, "1"]]


@pytest.mark.parametrize("onset", [np.nan, 500])
def test_an_unusable_event_is_left_out_aloud(onset):
    with pytest.warns(StudyWarning, match="left out"):
        assert len(Run(BOLD, EVENTS.assign(onset=[30, 10, onset]), 2).events) == 2


def test_a_missing_confound_value_becomes_the_mean():
    confounds = pd.DataFrame({"fd": [np.nan, *range(49)]})
    assert Run(BOLD, EVENTS, 2, confounds).confounds[0, 0] == 24


def test_a_modulation_is_not_ignored_in_silence():
    with pytest.warns(StudyWarning, match="modulation"):
        Run(BOLD, EVENTS.assign(modulation=[1, 2, 1]), 2)
