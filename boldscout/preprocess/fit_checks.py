"""Whether a head's fit to the template can be trusted."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from boldscout.arrays import Array, Floats
from boldscout.preprocess.registration import correlation
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume, transform

THINNEST_WHOLE_BRAIN = 70.0  #: mm; a thinner field of view is a slab, which is not normalised
LEAST_MATCH = 0.45  #: of `template_match`. A good fit gives 0.6 to 0.9, one 30° off about 0.4
LARGEST_EDGE_ERROR = 8.0  #: mm, of `edge_error`. Scalp and skull together are 12 or more
_PLAUSIBLE_SCALES = (0.55, 1.3)  #: of a brain along any axis, relative to the template
_MATCH_BAND = (6.0, 40.0)  #: mm; the FWHMs whose difference is the band-pass of `template_match`
_CENTRE = np.array([0.0, -18.0, 10.0])  #: in MNI space, from where rays go out through the vault
_N_RAYS = 1000
_DEPTHS = np.arange(-30.0, 14.5, 0.5)  #: mm along a ray, from the surface of the template's brain
_WHITE_DEPTH = -18.0  #: mm; a ray's brightest point below this is white matter, even in a bad fit
_SCALP_RISE = 0.15  #: of white matter; a profile that brightens by this has crossed the skull
_DARK = 0.25  #: of the way from the skull to white matter; even dark grey matter is brighter


@dataclass(frozen=True)
class FitCheck:
    template_match: float
    edge_error: float

    @classmethod
    def of(cls, t1w: Volume, mni_to_t1w: Floats) -> "FitCheck":
        return cls(template_match(t1w.halved(), mni_to_t1w), edge_error(t1w, mni_to_t1w))

    @property
    def fault(self) -> str | None:
        """Why the fit cannot be trusted, if it cannot."""
        if self.template_match < LEAST_MATCH:
            return f"they correlate by {self.template_match:.2f}, and {LEAST_MATCH} is needed"
        if abs(self.edge_error) > LARGEST_EDGE_ERROR:
            side = "outside" if self.edge_error > 0 else "inside"
            return f"the brain ends {abs(self.edge_error):.0f} mm {side} the template's"
        return None


def is_slab(grid: Grid) -> bool:
    return bool((grid.voxel_size * grid.shape).min() < THINNEST_WHOLE_BRAIN)


def is_plausible(mni_to_image: Floats) -> bool:
    """Whether a brain can have the size that this fit gives it."""
    scales = np.linalg.svd(mni_to_image[:3, :3], compute_uv=False)
    return bool(_PLAUSIBLE_SCALES[0] <= scales[-1] and scales[0] <= _PLAUSIBLE_SCALES[1])


def template_match(image: Volume, mni_to_image: Floats) -> float:
    """The correlation with the template within its brain, or 0 for a head of impossible size.

    Both images are band-passed: gyri cannot match, and a coil's shading should not count.
    """
    if not is_plausible(mni_to_image):
        return 0.0
    brain = small_brain()

    def band(volume: Volume) -> Array:
        fine, broad = (
            Volume(volume.data * brain.data, brain.affine).blurred(fwhm).data[brain.data]
            / brain.blurred(fwhm).data[brain.data]
            for fwhm in _MATCH_BAND
        )
        return np.asarray(fine - broad)

    return correlation(band(template().halved()), band(image.on(brain.grid, mni_to_image)))


def edge_error(t1w: Volume, mni_to_t1w: Floats) -> float:
    """How far, in mm, the head's brain ends beyond the template's, on the side that is worst.

    Going outward, a brain ends at the first dark layer. Where the scalp was fitted to the cortex,
    that layer is the skull, well inside the template's brain, and the error is negative.
    """
    errors = _edges(t1w, mni_to_t1w) - _edges(template(), np.eye(4))
    return float(errors[np.abs(errors).argmax()])


@cache
def small_brain() -> Volume:
    """The template's brain in voxels of 4 mm."""
    brain = template("brain").halved()
    return Volume(brain.data > 0.5, brain.affine)


def _edges(image: Volume, mni_to_image: Floats) -> Floats:
    """For the top, front, back, left and right: the depth at which the median ray turns dark."""
    edges = []
    for rays in _rays_by_side():
        profile = np.median(image.at(transform(mni_to_image, rays)), axis=0)
        start = profile[_DEPTHS < _WHITE_DEPTH].argmax()
        profile, white = profile[start:], profile[start]
        darkest = np.minimum.accumulate(profile)
        skull = darkest[np.r_[profile[:-1] - darkest[:-1] > _SCALP_RISE * white, True].argmax()]
        edges.append(_DEPTHS[start + (profile <= skull + _DARK * (white - skull)).argmax()])
    return np.array(edges)


@cache
def _rays_by_side() -> list[Floats]:
    """(rays, depths, 3) positions, spread evenly over the upper half of the brain."""
    height = (np.arange(_N_RAYS) + 0.5) / _N_RAYS
    turn, width = np.pi * (3 - np.sqrt(5)) * np.arange(_N_RAYS), np.sqrt(1 - height**2)
    directions = np.column_stack([width * np.cos(turn), width * np.sin(turn), height])
    radii = np.arange(40.0, 110.0)
    inside = template("brain").at(_CENTRE + directions[:, None] * radii[:, None]) > 0.5
    surface = (inside * radii).max(axis=1)
    rays = _CENTRE + directions[:, None] * (surface[:, None] + _DEPTHS)[..., None]
    sides = np.hstack([directions, -directions[:, :2]]).argmax(axis=1)
    return [rays[sides == side] for side in range(5)]
