"""Images: checked before they are trusted, and read a few volumes at a time."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.cifti2 import BrainModelAxis, Cifti2HeaderError, ParcelsAxis
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from boldscout import cifti
from boldscout.arrays import Floats
from boldscout.errors import InputError, Problem
from boldscout.geometry import Geometry
from boldscout.inputs import limits
from boldscout.inputs.placement import in_millimetres, warn_of_placement
from boldscout.inputs.study import BoldRun, EffectMap
from boldscout.inputs.text import check_readable

_CHUNK_BYTES = 2**19  #: read and converted at once, within the CPU's cache
_FETCH_AGAIN = "Copy or download it again"
_DAMAGE: tuple[type[Exception], ...] = (
    EOFError,
    ExpatError,
    OSError,
    OverflowError,
    ValueError,
    cast(type[Exception], isal_zlib.error),  # its stub calls the class an instance
    zlib.error,
    ImageFileError,
    HeaderDataError,
    Cifti2HeaderError,
)


def load_image(path: Path) -> Any:
    """A NIfTI, CIFTI or GIFTI image whose header is sound and whose data are all there.

    Its affine is in mm. The data of NIfTI and CIFTI stay on disk; `read_array` and
    `read_series` read them faster than nibabel does.
    """
    if check_readable(path) == 0:
        raise Problem(path, "the file is empty", _FETCH_AGAIN).error()
    with _naming_damage(path):
        image = cifti.load(path)
        if isinstance(image, nib.GiftiImage):
            return image
        if not isinstance(image, nib.Nifti1Image | nib.Cifti2Image):
            raise Problem(path, "it is not a NIfTI image", "Convert it to .nii.gz").error()
        _check_header(image, path)
        _check_length(image.dataobj, path)
    return in_millimetres(image, path) if isinstance(image, nib.Nifti1Image) else image


def open_image(path: Path) -> Any:
    """As `load_image`, for the first look at a user's file: it also warns of a doubtful header."""
    image = load_image(path)
    if isinstance(image, nib.Nifti1Image):
        warn_of_placement(image, path)
    return image


def count_volumes(image: Any) -> int:
    """The number of time points or maps of a loaded image."""
    if isinstance(image, nib.GiftiImage):
        return sum(math.prod(array.dims[1:]) for array in image.darrays)
    if isinstance(image, nib.Cifti2Image):
        return int(image.shape[0])
    return int(math.prod(image.shape[3:]))


def grid_of(source: BoldRun | EffectMap) -> Geometry:
    """Every voxel of a run or map. GIFTI hemispheres become one set of grayordinates."""
    paths = source.images if isinstance(source, BoldRun) else (source.image,)
    if paths[0].suffix == ".gii":
        return _grid_of_hemispheres({path: load_image(path) for path in paths})
    return grid_of_image(load_image(paths[0]))


def grid_of_image(image: Any) -> Geometry:
    """Every voxel of a loaded NIfTI or CIFTI image."""
    if isinstance(image, nib.Cifti2Image):
        return Geometry(np.ones(image.shape[1], bool), brain_models=image.header.get_axis(1))
    return Geometry(np.ones(_grid_shape(image), bool), affine=image.affine)


def read_series(run: BoldRun, geometry: Geometry) -> Floats:
    """The voxels of `geometry` in a run, as (time, voxels) float32."""
    if run.images[0].suffix == ".gii":
        hemispheres = {path: load_image(path) for path in run.images}
        _check_grid(_grid_of_hemispheres(hemispheres), geometry, run.images[0])
        series = [np.column_stack([a.data for a in side.darrays]) for side in hemispheres.values()]
        return np.ascontiguousarray(np.vstack(series)[geometry.mask].T, dtype=np.float32)
    if len(run.images) > 1:
        raise ValueError("the echoes of a run must be combined before its series is read")
    return read_voxels(run.images[0], geometry)


def read_voxels(path: Path, geometry: Geometry) -> Floats:
    """The voxels of `geometry` in a NIfTI or CIFTI file, as (time or maps, voxels) float32."""
    image = load_image(path)
    _check_grid(grid_of_image(image), geometry, path)
    values = _allocate((count_volumes(image), geometry.n_voxels), path)
    if geometry.is_surface:
        # CIFTI keeps each grayordinate's time points together.
        done = 0
        for start, block in _blocks(image, path, row_length=image.shape[0]):
            kept = block[geometry.mask[start : start + len(block)]]
            values[:, done : done + len(kept)] = _scaled(kept, image).T
            done += len(kept)
        return values
    on_disk = np.ravel_multi_index(np.nonzero(geometry.mask), geometry.mask.shape, order="F")
    for start, block in _blocks(image, path, row_length=geometry.mask.size):
        values[start : start + len(block)] = _scaled(block.take(on_disk, axis=1), image)
    return values


def read_array(path: Path) -> Floats:
    """A whole NIfTI image as (x, y, z, volumes) float32, in Fortran order."""
    image = load_image(path)
    shape = _grid_shape(image)
    values = _allocate((count_volumes(image), math.prod(shape)), path)
    for start, block in _blocks(image, path, row_length=math.prod(shape)):
        values[start : start + len(block)] = _scaled(block, image)
    return values.T.reshape((*shape, -1), order="F")


def iter_volumes(path: Path) -> Iterator[Floats]:
    """Each (x, y, z) volume of a NIfTI image in turn, as float32."""
    image = load_image(path)
    shape = _grid_shape(image)
    for _, block in _blocks(image, path, row_length=math.prod(shape)):
        for volume in block:
            yield _scaled(volume, image).astype(np.float32).reshape(shape, order="F")


def iter_slabs(path: Path) -> Iterator[Floats]:
    """A few slices of a NIfTI image at a time, as (slices, y, x) float32, through all volumes."""
    image = load_image(path)
    columns, rows, _ = _grid_shape(image)
    for _, block in _blocks(image, path, row_length=columns * rows):
        yield _scaled(block, image).astype(np.float32).reshape(-1, rows, columns)


def _blocks(image: Any, path: Path, row_length: int) -> Iterator[tuple[int, Floats]]:
    """The stored numbers as blocks of whole rows, each with the index of its first row."""
    stored = image.dataobj
    row_bytes = row_length * stored.dtype.itemsize
    n_rows = math.prod(stored.shape) // row_length
    step = max(_CHUNK_BYTES // row_bytes, 1)
    with _naming_damage(path), _open(path) as file:
        file.read(stored.offset)
        for start in range(0, n_rows, step):
            count = min(step, n_rows - start)
            block = np.frombuffer(file.read(count * row_bytes), stored.dtype)
            yield start, block.reshape(count, row_length)
        file.read(1)  # gzip tests its checksum only at the end


def _scaled(stored: Floats, image: Any) -> Floats:
    slope, intercept = float(image.dataobj.slope), float(image.dataobj.inter)
    return stored if (slope, intercept) == (1, 0) else stored * slope + intercept


def _open(path: Path) -> IO[bytes]:
    if path.suffix == ".gz":
        return cast(IO[bytes], igzip.open(path, "rb"))
    return path.open("rb")


def _allocate(shape: tuple[int, int], path: Path) -> Floats:
    try:
        return np.empty(shape, np.float32)
    except MemoryError:
        cause = f"its data need {4 * math.prod(shape) / 2**30:.1f} GB, more than is available"
        raise Problem(path, cause, "Ask for more memory, or use a coarser grid").error() from None


def _grid_shape(image: Any) -> tuple[int, ...]:
    return tuple(int(length) for length in (*image.shape, 1, 1)[:3])


def _grid_of_hemispheres(images: dict[Path, Any]) -> Geometry:
    parts = []
    for path, image in images.items():
        n_vertices = image.darrays[0].dims[0]
        side = "CortexRight" if "_hemi-R" in path.name else "CortexLeft"
        parts.append(BrainModelAxis.from_surface(range(n_vertices), n_vertices, side))
    both = sum(parts[1:], start=parts[0])
    return Geometry(np.ones(len(both), bool), brain_models=both)


def _check_grid(grid: Geometry, expected: Geometry, path: Path) -> None:
    if not expected.same_grid(grid):
        cause = "its voxels are not those of the images it is analysed with"
        raise Problem(path, cause, "Resample them to one grid").error()


def _check_header(image: Any, path: Path) -> None:
    if min(image.shape, default=0) < 1:
        raise Problem(path, f"its header gives the shape {image.shape}", _FETCH_AGAIN).error()
    if image.dataobj.dtype.kind not in "iuf":
        cause = f"it holds values of type {image.dataobj.dtype}, not real numbers"
        raise Problem(path, cause, "Use the magnitude image").error()
    n_values, n_volumes = math.prod(map(int, image.shape)), count_volumes(image)
    remedy = "If its header is right, split or downsample it; if not, copy it again"
    limits.check_limit(path, n_volumes, limits.VOLUMES_PER_RUN, "volumes", remedy)
    limits.check_limit(path, n_values // n_volumes, limits.VOXELS_PER_VOLUME, "voxels", remedy)
    limits.check_limit(path, n_values, limits.VALUES_PER_IMAGE, "values", remedy)
    if isinstance(image, nib.Cifti2Image):
        if not isinstance(image.header.get_axis(1), BrainModelAxis | ParcelsAxis):
            remedy = "Use dtseries, dscalar, ptseries or pscalar"
            raise Problem(path, "it is not a dense or parcellated CIFTI file", remedy).error()
    elif not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine) < 4:
        cause = "its header does not say where the voxels lie (the affine is degenerate)"
        raise Problem(path, cause, "Repair its sform or qform, or convert it again").error()


def _check_length(stored: Any, path: Path) -> None:
    needed = int(stored.offset) + math.prod(map(int, stored.shape)) * stored.dtype.itemsize
    if path.suffix == ".gz":
        # gzip ends with its content's length, so a whole file is known without unpacking it.
        with path.open("rb") as file:
            file.seek(-4, 2)
            if int.from_bytes(file.read(), "little") == needed % 2**32:
                return
        with _open(path) as file:
            length = sum(map(len, iter(lambda: file.read(_CHUNK_BYTES), b"")))
    else:
        length = path.stat().st_size
    if length < needed:
        cause = f"it is truncated: its header promises {needed:,} bytes, but it holds {length:,}"
        raise Problem(path, cause, _FETCH_AGAIN).error()


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = f"it is truncated, damaged or not an image ({str(error).replace(str(path), 'it')})"
        raise Problem(path, cause, _FETCH_AGAIN).error() from None
