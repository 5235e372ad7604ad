import pytest
from PIL import Image

from boldscout.inputs.pictures import find_picture, read_thumbnail
from tests.inputs.builders import write


@pytest.fixture
def events(tmp_path):
    write(tmp_path / "dataset_description.json", {})
    for name in ("stimuli/faces/ä 1.JPG", "stimuli/tone.wav", "outside.png"):
        write(tmp_path / name, "")
    return tmp_path / "sub-01" / "func" / "events.tsv"


@pytest.mark.parametrize("name", ["faces/ä 1.JPG", "faces\\ä 1.JPG", "./faces/ä 1.JPG"])
def test_a_picture_is_found_under_stimuli(events, tmp_path, name):
    assert find_picture(events, name) == tmp_path / "stimuli" / "faces" / "ä 1.JPG"


@pytest.mark.parametrize("name", ["tone.wav", "absent.png", "../outside.png", "x" * 999 + ".png"])
def test_anything_else_has_no_picture(events, name):
    assert find_picture(events, name) is None


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "CMYK"])
def test_a_thumbnail_is_a_square_padded_with_white(tmp_path, mode):
    Image.new("RGB", (300, 100)).convert(mode).save(tmp_path / "black.tif")
    thumbnail = read_thumbnail(tmp_path / "black.tif")
    assert thumbnail.shape == (96, 96, 3)
    assert (thumbnail[48].max(), thumbnail[0].min()) == (0, 255)
