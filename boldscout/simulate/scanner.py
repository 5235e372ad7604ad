"""A scanner: a moving head sampled slice by slice, with distortion, drift and noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from boldscout.arrays import Array, Booleans, Floats
from boldscout.preprocess.template import template_grid
from boldscout.preprocess.volume import Grid, Volume, rigid_matrix, transform
from boldscout.simulate.head import Contrast, head
from boldscout.simulate.study_truth import TIME_STEP, Activity

NOISE = 15.0  #: standard deviation, beside 1000 in grey matter
AUTOCORRELATION = 0.3
READOUT_TIME = 0.04  #: s; the phase is encoded along the second axis
ECHO_TIME = 0.03
_T2_STAR = 0.045
_HEAD_EXTENT = np.array([192, 216, 174])
_BRAIN_CENTRE = np.array([0.0, -18.0, 8.0])


def field_of_view(voxel_size: float, matrix: int = 0, slices: int = 0) -> Grid:
    """Axial slices around the scanner's origin, stored right to left. 0 is enough for a head."""
    enough = np.ceil(_HEAD_EXTENT / voxel_size).astype(int)
    shape = np.where([matrix, matrix, slices], [matrix, matrix, slices], enough)
    affine = np.diag([-voxel_size, voxel_size, voxel_size, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


def random_pose(extent: float, rng: np.random.Generator) -> Floats:
    """A rigid movement of up to `extent` mm along, and degrees about, each axis."""
    parameters = rng.uniform(-extent, extent, 6)
    return rigid_matrix(np.r_[parameters[:3], np.radians(parameters[3:])], np.zeros(3))


def random_anatomy(rng: np.random.Generator) -> Floats:
    """From the scanner to MNI space, for a head of random size and position."""
    matrix = np.diag([*rng.uniform(1.0, 1.15, 3), 1.0])
    matrix[:3, 3] = _BRAIN_CENTRE
    posed: Floats = matrix @ random_pose(6, rng)
    return posed


def random_motion(n_volumes: int, extent: float, rng: np.random.Generator) -> Floats:
    """(volumes, 4, 4) from each volume to the head at rest: a slow wander and a few jerks."""
    steps = rng.normal(0, 0.7 / np.sqrt(n_volumes), (n_volumes, 6))
    steps[rng.integers(n_volumes, size=2)] += rng.normal(0, 0.4, (2, 6))
    steps[0] += rng.normal(0, 0.5, 6)
    path = extent * np.cumsum(steps, axis=0)
    path[:, 3:] = np.radians(path[:, 3:])
    return np.array([rigid_matrix(parameters, np.zeros(3)) for parameters in path])


def off_resonance(mni: Floats) -> Floats:
    """The field in Hz at (..., 3) MNI positions: raised above the sinuses, lowered at the ears."""
    sources = {(0, 45, -25): 70.0, (55, -15, -35): -45.0, (-55, -15, -35): -45.0}
    bumps = [
        hertz * np.exp(-((mni - centre) ** 2).sum(axis=-1) / (2 * 28**2))
        for centre, hertz in sources.items()
    ]
    field: Floats = np.sum(bumps, axis=0)
    return field


@dataclass(frozen=True)
class Scanner:
    """One session's grid, with the head where it rests."""

    grid: Grid
    scanner_to_mni: Floats
    polarity: int = 0  #: of the phase encoding, 1 or -1; 0 for no distortion

    def field(self) -> Floats:
        return off_resonance(transform(self.scanner_to_mni, self.grid.positions()))

    def _sources(self) -> tuple[Floats, Floats]:
        """Where each voxel's signal comes from, in mm, and how much distortion piles it up."""
        positions = self.grid.positions()
        shift: Floats = np.zeros(self.grid.shape)
        for _ in range(8 if self.polarity else 0):
            origin = positions - shift[..., None] * self.grid.affine[:3, 1]
            hertz = off_resonance(transform(self.scanner_to_mni, origin))
            shift = self.polarity * READOUT_TIME * hertz
        density = 1 - np.gradient(shift, axis=1)
        return positions - shift[..., None] * self.grid.affine[:3, 1], density

    def _head(self, contrast: Contrast) -> Volume:
        return head(contrast, float(self.grid.voxel_size.mean()))

    def still(self, contrast: Contrast, rng: np.random.Generator) -> Volume:
        """One image, brighter towards the back as coils make it."""
        positions, density = self._sources()
        data = self._head(contrast).at(transform(self.scanner_to_mni, positions))
        data = data * density * self._coil() + rng.normal(0, NOISE, self.grid.shape)
        return Volume(np.abs(data).round().astype(np.int16), self.grid.affine)

    def _coil(self) -> Floats:
        gain: Floats = 1 - self.grid.positions()[..., 1] / 1000
        return gain

    def series(self, motion: Floats, response: Volume | None = None) -> Array:
        """(x, y, z, volumes) without noise. `response` is added to the head, and moves with it."""
        positions, density = self._sources()
        anatomy, gain = self._head("bold"), density * self._coil()
        data = np.zeros((*self.grid.shape, len(motion)), np.float32, order="F")
        if not self.polarity and (motion == np.eye(4)).all():
            data += anatomy.at(transform(self.scanner_to_mni, positions))[..., None]
            data += 0 if response is None else response.data
        else:
            # Interpolation is slow, so only voxels that the head or a response can reach get it.
            tissue = self._near(anatomy.at(transform(self.scanner_to_mni, positions)) > 1, motion)
            points = positions[tissue]
            for index, to_rest in enumerate(motion):
                data[tissue, index] = anatomy.at(transform(self.scanner_to_mni @ to_rest, points))
            if response is not None:
                active = self._near(np.asarray(response.data.any(axis=-1)), motion)
                for index, to_rest in enumerate(motion):
                    change = Volume(response.data[..., index], response.affine)
                    data[active, index] += change.at(transform(to_rest, positions[active]))
        data *= gain[..., None]
        return data

    def _near(self, region: Booleans, motion: Floats) -> Booleans:
        """Voxels that motion and distortion can bring `region` into."""
        farthest = np.abs(motion - np.eye(4))[:, :3] @ [*(_HEAD_EXTENT / 2), 1]
        steps = int(farthest.max() / self.grid.voxel_size.min()) + 1 + 3 * abs(self.polarity)
        near: Booleans = ndimage.maximum_filter(region, size=2 * steps + 1)
        return near

    def response(self, activity: Activity, courses: Floats, times: Floats) -> Volume:
        """The activity in each voxel at `times`, which is (slices, volumes) in seconds."""
        rows = np.zeros(activity.labels.data.shape, np.int32)
        rows[activity.labels.data > 0] = np.arange(len(activity.weights)) + 1
        rows = Volume(rows, activity.labels.affine).on(self.grid, self.scanner_to_mni, 0).data
        data = np.zeros((*self.grid.shape, times.shape[1]), np.float32, order="F")
        for z, steps in enumerate(np.round(times / TIME_STEP).astype(int)):
            active = rows[:, :, z] > 0
            weights = activity.weights[rows[:, :, z][active] - 1]
            data[:, :, z][active] = NOISE * weights @ courses[steps].T
        return Volume(data, self.grid.affine)


def mni_scanner(voxel_size: float) -> Scanner:
    return Scanner(template_grid(voxel_size), np.eye(4))


def decay(echo_time: float) -> float:
    """The brightness at an echo time, beside that at ECHO_TIME."""
    return float(np.exp((ECHO_TIME - echo_time) / _T2_STAR))


def add_noise(data: Array, dummy_scans: int, rng: np.random.Generator) -> Array:
    """As int16, with bright first volumes, a drift of about 1 % and AR(1) noise."""
    time = np.linspace(-1, 1, data.shape[-1])
    gain = 1 + 0.01 * np.polynomial.legendre.legval(time, np.r_[0, rng.normal(0, [0.7, 0.3])])
    gain[:dummy_scans] *= 1 + 0.1 * np.arange(dummy_scans, 0, -1)
    noise = rng.standard_normal(data.shape, dtype=np.float32)
    innovation = NOISE * np.sqrt(1 - AUTOCORRELATION**2)
    numerator = np.array([innovation], np.float32)
    noise = signal.lfilter(numerator, np.array([1, -AUTOCORRELATION], np.float32), noise)
    noise += data * gain.astype(np.float32)
    stored: Array = np.abs(noise, out=noise).round(out=noise).astype(np.int16)
    return stored
