"""When the volumes and slices of a run were sampled, from its sidecars and its header."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldscout.errors import Problem, warn
from boldscout.inputs.text import parse_number

_LONGEST_TR = 60.0  # s; a larger number was meant as milliseconds
_SECONDS_PER_UNIT = {"msec": 1e-3, "usec": 1e-6}

Metadata = dict[str, Any]


def repetition_time(metadata: Metadata, image: Any, path: Path) -> float:
    """The sidecar's TR, or else the header's. NaN if that is needed and `image` is None."""
    if "VolumeTiming" in metadata:
        return _even_spacing(metadata["VolumeTiming"], path)
    stated = parse_number(metadata.get("RepetitionTime"))
    written, in_header = _header_tr(image)
    if stated is not None and 0 < stated <= _LONGEST_TR:
        if written is not None and not math.isclose(written, stated, rel_tol=1e-3):
            warn(f"{path}: the header's TR is {written:g}; the sidecar's {stated:g} s is used.")
        return stated
    cause = "no sidecar gives its RepetitionTime"
    if "RepetitionTime" in metadata:
        cause = f"the sidecar's RepetitionTime, {metadata['RepetitionTime']!r}, is no TR in seconds"
    if image is None:
        warn(f"{path}: {cause}; the header's TR will be needed.")
        return math.nan
    if in_header is None:
        cause += f", and the TR in its header ({written or 0:g}) cannot be trusted"
        raise Problem(path, cause, "Set RepetitionTime, in seconds, in its _bold.json").error()
    warn(f"{path}: {cause}; the header's TR of {in_header:g} s is used.")
    return in_header


def slice_timing(
    metadata: Metadata, t_r: float, image: Any, path: Path
) -> tuple[tuple[float, ...], int]:
    """Each slice's time, in the image's order, and their axis. No times if they are unusable."""
    direction = str(metadata.get("SliceEncodingDirection") or _header_slice_axis(image)).strip()
    if not metadata.get("SliceTiming"):
        return (), 2
    times, axis = _numbers(metadata["SliceTiming"]), "ijk".find(direction[:1])
    if axis < 0:
        flaw = f"SliceEncodingDirection is {direction!r}, not i, j or k"
    elif not times or min(times) < 0 or max(times) > t_r:
        flaw = "SliceTiming is not a list of seconds between 0 and the TR"
    elif image is not None and len(times) != image.shape[axis]:
        flaw = f"SliceTiming has {len(times)} values for {image.shape[axis]} slices"
    else:
        return (times[::-1] if direction.endswith("-") else times), axis
    warn(f"{path}: {flaw}, so slice timing is not corrected.")
    return (), 2


def corrected_start_time(metadata: Metadata, raw: Metadata, t_r: float, path: Path) -> float:
    """The time within each TR that a preprocessed run was interpolated to."""
    if "StartTime" in metadata:
        start = parse_number(metadata["StartTime"])
        if start is None or abs(start) > _LONGEST_TR:
            cause = f"its sidecar's StartTime, {metadata['StartTime']!r}, is no time in seconds"
            raise Problem(path, cause, "Restore the sidecar that fMRIPrep wrote").error()
        return start
    corrected = str(metadata.get("SliceTimingCorrected")).lower()
    times = _numbers((raw | metadata).get("SliceTiming"))
    if corrected == "false" or (corrected != "true" and not times):
        return 0.0
    # fMRIPrep has always shifted to the middle of the acquisition, but says so only since 21.0.
    start = (min(times) + max(times)) / 2 if times and max(times) <= t_r else t_r / 2
    warn(
        f"{path}: no StartTime in its sidecar, so slice timing is taken to have been corrected to "
        f"{start:g} s, the middle of the acquisition. If that is wrong, set StartTime there."
    )
    return start


def positive(metadata: Metadata, name: str) -> float | None:
    number = parse_number(metadata.get(name))
    return number if number is not None and number > 0 else None


def phase_encoding(metadata: Metadata) -> str | None:
    direction = str(metadata.get("PhaseEncodingDirection")).strip()
    return direction if direction in ("i", "j", "k", "i-", "j-", "k-") else None


def are_opposed(directions: Collection[str]) -> bool:
    """Whether two of these phase-encoding directions are opposite."""
    return any(f"{direction}-" in directions for direction in directions)


def _numbers(values: object) -> tuple[float, ...]:
    """A list of numbers, or nothing if it is anything else."""
    parsed = [parse_number(value) for value in values] if isinstance(values, list) else []
    numbers = tuple(number for number in parsed if number is not None)
    return numbers if len(numbers) == len(parsed) else ()


def _even_spacing(volume_timing: object, path: Path) -> float:
    steps = np.diff(_numbers(volume_timing))
    if len(steps) == 0 or steps.min() <= 0 or np.ptp(steps) > 0.01 * steps.mean():
        cause = "its VolumeTiming is uneven (sparse or clustered acquisition), and a TR is needed"
        raise Problem(path, cause, "Leave such runs out with --bids-filter-file").error()
    return round(float(steps.mean()), 6)


def _header_slice_axis(image: Any) -> str:
    axis = image.header.get_dim_info()[2] if isinstance(image, nib.Nifti1Image) else None
    return "k" if axis is None else "ijk"[axis]


def _header_tr(image: Any) -> tuple[float | None, float | None]:
    """The number in the header, and that in seconds if it can be trusted."""
    if isinstance(image, nib.Nifti1Image):
        written = round(float(image.header["pixdim"][4]), 6)
        unit = nib.nifti1.unit_codes.label.get(int(image.header["xyzt_units"]) & 0b111000, "")
        seconds = written * _SECONDS_PER_UNIT.get(unit, 1.0)
    elif isinstance(image, nib.Cifti2Image) and hasattr(image.header.get_axis(0), "step"):
        written = seconds = float(image.header.get_axis(0).step)
    else:
        return None, None
    # Many programs write 1 when they do not know.
    return written, seconds if written != 1 and 0.05 <= seconds <= _LONGEST_TR else None
