"""The pictures that a study showed, which the `stim_file` column of its events names."""

import os
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from boldscout.arrays import Array

_SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp")
_THUMBNAIL_PIXELS = 96


def find_picture(root: Path, stim_file: str) -> Path | None:
    """The file under the study's stimuli/, if it is a picture and is there."""
    name = Path(stim_file.replace("\\", "/"))
    if name.is_absolute() or ".." in name.parts or name.suffix.lower() not in _SUFFIXES:
        return None
    path = root / "stimuli" / name
    return path if os.path.isfile(path) else None  # noqa: PTH113, as Path raises on a long name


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
