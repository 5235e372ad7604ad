"""From a field map in any of BIDS's forms to the shift of each voxel of a run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans, Floats
from boldscout.errors import Problem, warn
from boldscout.inputs.study import BoldRun, FieldMap
from boldscout.inputs.timing import are_opposed
from boldscout.preprocess.acquisition import read_volume
from boldscout.preprocess.masks import brain_mask, extend
from boldscout.preprocess.niimath import workspace
from boldscout.preprocess.opposed import Encoded, fit_field
from boldscout.preprocess.registration import register
from boldscout.preprocess.trilinear import values_at
from boldscout.preprocess.volume import Grid, Volume
from boldscout.quality.values import nonzero

_HERTZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}
_FIELD_FWHM = 4.0  #: mm, of the smoothing of a measured field


@dataclass(frozen=True)
class Distortion:
    """How many voxels along `axis` the signal of each voxel of a run was displaced."""

    shift: Floats
    axis: int

    def undo(self, image: Volume, order: int = 3) -> Volume:
        """One volume put back in place, and its brightness too unless it is a mask (order 0)."""
        indices = np.indices(self.shift.shape, dtype=float)
        indices[self.axis] += self.shift
        data = ndimage.map_coordinates(image.data, indices, order=order, mode="nearest")
        if order:
            data *= 1 + np.gradient(self.shift, axis=self.axis)
        return Volume(data, image.affine)


@dataclass(frozen=True)
class Field:
    hertz: Volume
    anatomy: Volume | None  #: an undistorted image on the same grid, to register it by


def encoding_axis(direction: str) -> tuple[int, int]:
    """The axis and sign of a PhaseEncodingDirection."""
    return "ijk".index(direction[0]), -1 if direction.endswith("-") else 1


def needs_run(fieldmap: FieldMap) -> bool:
    """Whether the field map is only one half of an opposed pair, the run being the other."""
    return fieldmap.kind == "epi" and not are_opposed(fieldmap.phase_encodings)


def readout_time(run: BoldRun, grid: Grid) -> float:
    """Voxels of displacement for each Hz."""
    assert run.phase_encoding is not None
    lines = grid.shape[encoding_axis(run.phase_encoding)[0]]
    return run.total_readout_time or (run.effective_echo_spacing or 0) * (lines - 1)


def estimate_field(run: BoldRun, reference: Volume, scratch: Path | None = None) -> Field:
    """The field of a run's field map. `reference` is a volume of the run."""
    fieldmap = run.fieldmap
    assert fieldmap is not None and run.phase_encoding is not None
    images = [read_volume(path) for path in fieldmap.images]
    if fieldmap.kind == "epi":
        acquired = [
            *zip(images, fieldmap.phase_encodings, fieldmap.total_readout_times, strict=True)
        ]
        if needs_run(fieldmap):
            acquired.append((reference, run.phase_encoding, readout_time(run, reference.grid)))
        return _from_opposed(acquired)
    grid = images[0].grid
    magnitude = read_volume(fieldmap.magnitude).on(grid) if fieldmap.magnitude else None
    known = np.ones(grid.shape, bool)
    if magnitude is not None:
        known = brain_mask(magnitude.data, nonzero(magnitude.data))
    if fieldmap.kind == "fieldmap":
        hertz: Floats = images[0].data * _HERTZ_PER_UNIT[fieldmap.units or "Hz"]
        known &= nonzero(hertz)
    if not known.any():
        remedy = "Convert it again, or pass --ignore fieldmaps"
        raise Problem(fieldmap.images[0], "the field map is empty", remedy).error()
    if fieldmap.kind != "fieldmap":
        if not images[0].data.any():
            warn(f"{fieldmap.images[0]}: its phase is zero everywhere. Convert it again.")
        phases = [_radians(image.data) for image in images]
        difference = phases[0] if fieldmap.kind == "phasediff" else phases[1] - phases[0]
        delay = fieldmap.echo_times[1] - fieldmap.echo_times[0]
        hertz = _unwrap(difference, known, scratch) / (2 * np.pi * delay)
    # The field's slope scales the brightness, so its noise and spikes would show in the runs.
    despiked = Volume(ndimage.median_filter(extend(hertz, known), 3), grid.affine)
    return Field(despiked.blurred(_FIELD_FWHM), magnitude)


def _radians(phase: Floats) -> Floats:
    """Scanners store a full turn as whole numbers, such as 0 to 4095 or -4096 to 4095."""
    low, high = float(phase.min()), float(phase.max())
    if max(-low, high) <= 2 * np.pi + 0.01:
        return phase
    if low < 0:
        return phase * (np.pi / max(-low, high))
    return phase * (2 * np.pi / high) - np.pi


def _unwrap(phase: Floats, known: Booleans, scratch: Path | None) -> Floats:
    """By ROMEO, on the turn that puts the median nearest to zero, as shimming does."""
    with workspace(scratch) as space:
        space.put("phase.nii", np.angle(np.exp(1j * phase)), np.eye(4))
        space.put("mask.nii", known, np.eye(4))
        options = ["-k", "mask.nii", "-g", "-no-phase-rescale", "-no-mask-out"]
        space.run("phase.nii", "-romeo", "none", *options, "unwrapped.nii")
        return space.get("unwrapped.nii")[..., 0]


def _from_opposed(acquired: list[tuple[Volume, str, float]]) -> Field:
    grid, encoded = acquired[0][0].grid, []
    for image, direction, seconds in acquired:
        axis, sign = encoding_axis(direction)
        # The displacement for each Hz in the first image's voxels, which this one's need not be.
        step = np.linalg.solve(grid.affine[:3, :3], image.affine[:3, axis]) * sign * seconds
        axis = int(np.abs(step).argmax())
        encoded.append(Encoded(image.on(grid).data, axis, float(step[axis])))
    hertz = fit_field(encoded, grid.voxel_size)
    restored = [
        Distortion(hertz * epi.voxels_per_hertz, epi.axis).undo(Volume(epi.data, grid.affine)).data
        for epi in encoded
    ]
    return Field(Volume(hertz, grid.affine), Volume(np.mean(restored, axis=0), grid.affine))


def distortion_of(run: BoldRun, reference: Volume, field: Field, movable: bool) -> Distortion:
    """The field where the head lies in the run. Unless `movable`, the headers say where that is."""
    assert run.phase_encoding is not None
    axis, sign = encoding_axis(run.phase_encoding)
    grid = reference.grid

    def seen_through(run_to_field: Floats) -> Distortion:
        to_voxels = np.linalg.inv(field.hertz.affine) @ run_to_field
        hertz = values_at(field.hertz.data, to_voxels, grid.positions())
        return Distortion((hertz * sign * readout_time(run, grid)).astype(np.float32), axis)

    by_headers = seen_through(np.eye(4))
    if field.anatomy is None or not movable:
        return by_headers
    return seen_through(register(by_headers.undo(reference), field.anatomy, [np.eye(4)]))
