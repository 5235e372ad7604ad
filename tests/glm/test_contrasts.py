import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldscout import InputError
from boldscout.glm.contrasts import chosen_contrasts, parse_contrast

NAMES = ["face", "house", "1", "2", "face-house", "faces/f001.bmp", "Gesichter ä", "=SUM(A1)"]
CATEGORIES = {"face": "faces", "faces/f001.bmp": "faces", "house": "places"}


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("face - house", {"face": 1, "house": -1}),
        ("face-house", {"face-house": 1}),
        ("'face'-house", {"face": 1, "house": -1}),
        ("-face + 0.5*house", {"face": -1, "house": 0.5}),
        ("(face + house)/2 − 1", {"face": 0.5, "house": 0.5, "1": -1}),
        ("2*1 - 2", {"1": 2, "2": -1}),
        ("face*2 - 1.5*(house - 1)", {"face": 2, "house": -1.5, "1": 1.5}),
        ("faces - places", {"face": 0.5, "faces/f001.bmp": 0.5, "house": -1}),
        ("faces/f001.bmp-Gesichter ä", {"faces/f001.bmp": 1, "Gesichter ä": -1}),
        ("=SUM(A1)", {"=SUM(A1)": 1}),
    ],
)
def test_weights(expression, expected):
    weights = parse_contrast(expression, NAMES, CATEGORIES).weights(NAMES)
    np.testing.assert_allclose(weights, [expected.get(name, 0) for name in NAMES])


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("face - huose", "'huose' is neither.*closest is 'house'"),
        ("", "is empty"),
        ("face -", "nothing to act on"),
        ("face house", "lacks an operator"),
        ("(face - house", "closing bracket"),
        ("face * house", "multiplies"),
        ("face / 0", "by zero"),
        ("face - 3", "without a condition"),
        ("face - face", "no condition a usable weight"),
        ("(" * 2000 + "face", "too many brackets"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(expression, message):
    with pytest.raises(InputError, match=message):
        parse_contrast(expression, NAMES)


@given(
    st.text("ab1.e +-*/()'\"ä", min_size=1).filter(
        lambda name: name == name.strip() and name != "other"
    )
)
def test_any_name_can_be_used(name):
    conditions = [name, "other"]
    assert parse_contrast(f"{name} - other", conditions).weights(conditions).tolist() == [1, -1]


def test_a_category_is_the_mean_of_the_conditions_that_are_there():
    contrast = parse_contrast("faces - places", NAMES, CATEGORIES)
    assert contrast.weights(["face", "house"]).tolist() == [1, -1]
    assert contrast.weights(["face", "1"]) is None


def test_a_contrast_never_takes_a_conditions_name():
    assert parse_contrast("a - b", ["a", "b"]).name == "aMinusB"
    assert parse_contrast("a - b", ["a", "b", "aMinusB"]).name != "aMinusB"


def test_the_default_contrast_is_the_mean_of_the_conditions():
    assert [one.expression for one in chosen_contrasts((), ["a - b"])] == ["a - b"]
    assert chosen_contrasts((), ["a", "b"])[0].weights(["a", "b"]).tolist() == [0.5, 0.5]
