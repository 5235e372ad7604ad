from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from boldscout.geometry import Geometry
from boldscout.plotting.contrasts import MapPair, pairs_of_maps_figure
from boldscout.plotting.evidence import halves_figure, subjects_figure, tree_figure
from boldscout.plotting.profiles import Profiles, card_figure, matrix_figure
from boldscout.plotting.stimuli import stimuli_figure
from boldscout.reports.blocks import Card
from boldscout.reports.places import legend_of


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
    labels = [text for text in figure.texts if text.get_verticalalignment() == "top"]
    assert_apart(figure, labels)
    assert all(label.get_window_extent().y0 >= 0 for label in labels)


@pytest.mark.parametrize("sizes", [(6, 3), (29, 29), (1000, 1000)])
def test_labels_never_collide_in_the_overview_and_the_halves_of_25_systems(sizes):
    few = profiles_of(*sizes)
    many = replace(few, values=np.tile(few.values, (5, 1)), names=["a long name " * 5] * 25)
    ranked = pd.DataFrame({"index": range(1, 26), "name": many.names, "replication": 1.0})
    halves = pd.DataFrame(np.pad(np.tile(many.values, (2, 1)), ((0, 0), (3, 0))))
    for figure in (
        matrix_figure(many, range(25), ["replicates only with 10, 11"] * 25),
        halves_figure(ranked, halves, many.categories),
    ):
        assert_apart(figure, figure.axes[0].get_xticklabels())
        assert_apart(figure, figure.axes[0].get_yticklabels())


def test_with_many_conditions_the_second_half_falls_only_if_it_follows_the_first():
    first, other = np.random.default_rng(0).normal(size=(2, 1000))
    halves = pd.DataFrame(np.pad([first, first, first, other], ((0, 0), (3, 0))))
    ranked = pd.DataFrame({"index": [1, 2], "name": "a", "replication": [1, 0]})
    lines = halves_figure(ranked, halves, list(map(str, range(1000)))).axes[0].lines
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lines]
    np.testing.assert_allclose(np.divide(slopes, slopes[0]), [1, 1, 1, 0], atol=0.1)


def test_a_hundred_subjects_fit_in_one_figure():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(100), range(1, 31)], names=["participant_id", "index"])
    people = pd.DataFrame(rng.random((3000, 2)), rows, ["consistency", "share"]).reset_index()
    figure = subjects_figure(pd.DataFrame({"index": range(1, 31), "name": "faces"}), people, 0.3)
    assert_apart(figure, figure.axes[0].get_yticklabels())
    assert len(figure.axes[0].collections[0].get_offsets()) == 3000


def test_stimuli_are_drawn_from_the_strongest_to_the_weakest():
    names = [f"images/s{index}.png" for index in range(20)]
    profiles = pd.DataFrame([[1, "a", *range(20)]], columns=["index", "name", *names])
    pictures = {
        name: np.full((4, 4, 3), index, np.uint8) for index, name in enumerate(names[1:], 1)
    }
    (axes,) = stimuli_figure(profiles, profiles, pictures).axes
    assert [image.get_array()[0, 0, 0] for image in axes.images] == [*range(19, 10, -1), 2, 1]
    assert [text.get_text() for text in axes.texts] == ["s0.png"]


def test_the_tree_puts_twins_side_by_side_and_fills_what_replicates():
    summary = pd.DataFrame({"index": [1, 2, 3], "name": list("abc"), "replication": [0, 0.9, 0]})
    joins = {"node": [4, 5], "first": [1, 2], "second": [3, 4], "similarity": [0.9, 0.1]}
    (axes,) = tree_figure(summary, pd.DataFrame(joins | {"replication": [0.8, 0.9]}), 0.7).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["2  b", "1  a", "3  c"]
    is_hollow = (axes.collections[0].get_facecolors() == 1).all(axis=1)
    assert is_hollow.tolist() == [True, False, True, False, False]


def test_a_map_and_its_contrast_show_the_same_slices_with_the_left_on_the_left():
    brain = Geometry(np.ones((6, 5, 8), bool), np.diag([-2.0, 2, 2, 1]))
    values = np.zeros((6, 5, 8))
    values[5, 0, 6] = 1  # the leftmost voxel, since x runs from right to left
    pair = MapPair(brain, None, 1, "a", values.ravel(), "a - b", 9 * values.ravel(), 3.0)
    left, right = pairs_of_maps_figure([pair]).axes
    for shown in (left.images[1].get_array(), right.images[1].get_array()):
        assert np.argwhere(shown.filled(0) > 0).tolist() == [[0, 12]]


@pytest.mark.parametrize(
    ("region", "legend"),
    [
        ("cuneus 60%; lingual gyrus 30%", "face · cuneus"),
        ("cuneus 32%; lingual gyrus 24%; precuneus 23%", "face · cuneus and lingual gyrus"),
        ("lingual gyrus 32%; fusiform gyrus 24%", "face · lingual and fusiform gyrus"),
        (f"cuneus 32%; {'long ' * 9}name 24%", "face · cuneus"),
        ("left cuneus", "face · left cuneus"),
    ],
)
def test_a_legend_names_a_second_region_that_holds_nearly_as_much(region, legend):
    assert legend_of(Card(1, "face", {"Region": region}, None)) == legend
