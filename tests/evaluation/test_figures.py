from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from boldscout.plotting.evidence import subjects_figure
from boldscout.plotting.profiles import Profiles, card_figure


def profiles_of(n_conditions, n_categories):
    rng = np.random.default_rng(0)
    category = np.arange(n_conditions) % n_categories
    values = rng.beta(0.5, 0.7, (5, n_categories))[:, category]
    values += rng.normal(0, 0.08, values.shape)
    names = [f"${at} category_{at}" for at in category]
    return Profiles(values, np.full_like(values, 0.03), list("abcde"), names, "response")


def assert_apart(figure, labels):
    FigureCanvasAgg(figure).draw()
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) > 1
    assert not any(first.overlaps(second) for first, second in pairwise(boxes))


@pytest.mark.parametrize("sizes", [(2, 2), (8, 4), (29, 29), (69, 9), (1000, 40), (1000, 1000)])
def test_a_cards_labels_never_collide(sizes):
    figure = card_figure(profiles_of(*sizes), 0)
    assert_apart(figure, figure.axes[0].get_xticklabels())


def test_a_hundred_subjects_fit_in_one_figure():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(100), range(1, 31)], names=["participant_id", "index"])
    people = pd.DataFrame(rng.random((3000, 2)), rows, ["consistency", "share"]).reset_index()
    figure = subjects_figure(pd.DataFrame({"index": range(1, 31), "name": "faces"}), people, 0.3)
    assert_apart(figure, figure.axes[0].get_yticklabels())
    assert len(figure.axes[0].collections[0].get_offsets()) == 3000
