"""The pictures that a study showed, which the `stim_file` column of its events names."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from boldscout.arrays import Array

_SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp")
_THUMBNAIL_PIXELS = 96


def find_picture(events: Path, stim_file: str) -> Path | None:
    """The file under stimuli/ in the dataset of `events`, if it is a picture and is there."""
    name = Path(stim_file.replace("\\", "/"))
    if name.is_absolute() or ".." in name.parts or name.suffix.lower() not in _SUFFIXES:
        return None
    roots = (folder for folder in events.parents if (folder / "dataset_description.json").exists())
    path = next(roots, events.parent) / "stimuli" / name
    try:
        return path if path.is_file() else None
    except OSError:  # such as a name that is too long
        return None


def read_thumbnail(path: Path) -> Array | None:
    """A (96, 96, 3) square of bytes, padded with white. None if the file is no picture."""
    size = (_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS)
    try:
        with Image.open(path) as image:
            upright = ImageOps.exif_transpose(image).convert("RGBA")
        small = ImageOps.pad(upright, size, color=(0, 0, 0, 0))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return None
    return np.asarray(Image.alpha_composite(Image.new("RGBA", size, "white"), small).convert("RGB"))
