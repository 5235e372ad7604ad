"""The prior. Lengths are in mean voxel edges, and heights in typical noise deviations."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammaln, logsumexp

from boldscout.arrays import Booleans, Floats, Integers

# Where each parameter of a template is; _hierarchy.pxd has the same list for Cython.
LOG_HEIGHT = 0
CENTRE = slice(1, 4)
LOG_WIDTH = slice(4, 7)
SHEAR = slice(7, 10)
SHAPE = slice(4, 10)
#: Of height (as a share of the template's) within and between groups, then of position.
LOG_SPREAD = slice(10, 14)
N_PARAMETERS = 14

#: The median SD, in mm, of a blob in a map that was not smoothed: a FWHM of 12 mm.
TYPICAL_WIDTH_MM = 5.0
#: In voxels, that median is kept within this range, whatever their size.
_TYPICAL_WIDTH_RANGE = (1.0, 6.0)
#: A hard core: no centre lies within this many SDs of another blob. Two equal Gaussians that are
#: any closer have a single peak, and chains would disagree on how to divide it.
SEPARATION = 2.0
#: The gamma process over blobs has intensity exp(-_RATE_DECAY λ) / λ, and a group's rate is
#: Gamma(_GROUP_CONCENTRATION λ, _GROUP_CONCENTRATION).
_RATE_DECAY = 0.3
_GROUP_CONCENTRATION = 2.0
#: λ is integrated over this many log-spaced values.
_N_RATES = 40
#: The medians and log SDs of the log-normal priors: of a blob's height, in noise SDs, and of the
#: SD of its instances, as a share of its height and of the typical width.
_HEIGHT_PRIOR, _HEIGHT_SPREAD_PRIOR, _POSITION_SPREAD_PRIOR = (3.0, 0.9), (0.15, 0.8), (0.25, 0.8)
#: The SDs of a blob's log widths and of its shears.
_LOG_WIDTH_SD, _SHEAR_SD = 0.4, 0.35
#: The share of the brain that the expected blobs fill. With more, noise alone would often make a
#: blob as likely as not.
_FILLED_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Prior:
    """Each parameter is normal; a deviation of 0 fixes it, and the centre's (inf) is uniform."""

    mean: Floats
    deviation: Floats
    support: Booleans  #: where a centre may be
    spacing: Floats  #: of `support`
    groups: Integers
    rates: Floats  #: λ, at which an image draws a blob
    log_rate_weights: Floats
    log_patterns: Floats  #: (groups, images with the blob, rates), for any one such set of images
    volume_in_blobs: float  #: how many typical blobs would fill the support
    mean_count: float  #: of blobs; their number is geometric
    capacity: int = 400
    background_deviation: float = 10.0
    separation: float = SEPARATION

    @property
    def random_effects(self) -> bool:
        return bool(self.deviation[LOG_SPREAD].any())

    @property
    def components(self) -> list[int]:
        """Which of height and the three coordinates vary between images."""
        return np.flatnonzero(self.deviation[:4]).tolist() if self.random_effects else []


def typical_width(voxel_edge: float, smoothness: float) -> float:
    """The median SD of a blob in voxels of this edge in mm, smoothed with an SD of `smoothness`."""
    unsmoothed = np.clip(TYPICAL_WIDTH_MM / voxel_edge, *_TYPICAL_WIDTH_RANGE)
    return float(np.hypot(unsmoothed, smoothness))


def make_prior(
    support: Booleans, spacing: Floats, width: float, groups: Integers, random_effects: bool
) -> Prior:
    """The default prior, for blobs whose median width is `width`."""
    sizes = np.bincount(groups)
    grouped = len(sizes) > 1
    in_space = np.array([len(support) > 1, True, True])
    levels = np.array([len(groups) > 1, grouped] * 2) & random_effects
    mean, deviation = np.zeros((2, N_PARAMETERS))
    mean[LOG_HEIGHT], deviation[LOG_HEIGHT] = np.log(_HEIGHT_PRIOR[0]), _HEIGHT_PRIOR[1]
    deviation[CENTRE] = np.where(in_space, np.inf, 0)
    mean[LOG_WIDTH], deviation[LOG_WIDTH] = np.log(width), _LOG_WIDTH_SD * in_space
    deviation[SHEAR] = _SHEAR_SD * in_space[[0, 0, 1]]
    medians, log_sds = np.repeat([_HEIGHT_SPREAD_PRIOR, _POSITION_SPREAD_PRIOR], 2, axis=0).T
    mean[LOG_SPREAD] = np.log(medians * [1, 1, width, width])
    deviation[LOG_SPREAD] = log_sds * levels

    rates = np.geomspace(0.02 / len(groups), 20, _N_RATES)
    log_patterns = np.full((len(sizes), sizes.max() + 1, _N_RATES), -np.inf)
    for group, size in enumerate(sizes):
        log_patterns[group, : size + 1] = log_pattern_table(size, rates, grouped)
    # The rates are evenly spaced in log λ, which takes up the 1 / λ. Only blobs that some image
    # has are counted.
    log_weights = -_RATE_DECAY * rates
    log_weights -= logsumexp(log_weights, b=-np.expm1(log_patterns[:, 0].sum(axis=0)))
    volume = support.sum() * spacing.prod() / (np.sqrt(2 * np.pi) * width) ** in_space.sum()
    occurrence = (groups, rates, log_weights, log_patterns)
    return Prior(mean, deviation, support, spacing, *occurrence, volume, _FILLED_SHARE * volume)


def log_pattern_table(size: int, rates: Floats, grouped: bool) -> Floats:
    """(size + 1, rates): the probability that a given set of 0, 1, ... images have a blob.

    An image has it if it draws it at least once, which at rate λ happens with 1 - exp(-λ).
    """
    return _log_pattern_table(int(size), tuple(rates), grouped)


@cache
def _log_pattern_table(size: int, nodes: tuple[float, ...], grouped: bool) -> Floats:
    rates, having = np.array(nodes), np.arange(size + 1)[:, np.newaxis]
    image_rates = np.geomspace(1e-7 / size, 100, 600) if grouped else rates
    table: Floats = having * np.log(-np.expm1(-image_rates)) - (size - having) * image_rates
    if not grouped:
        return table
    shape, scaled = _GROUP_CONCENTRATION * rates[:, np.newaxis], _GROUP_CONCENTRATION * image_rates
    log_gamma = shape * np.log(scaled) - scaled - gammaln(shape)
    log_gamma += np.log(np.log(image_rates[1] / image_rates[0]))
    table = np.array([logsumexp(row + log_gamma, axis=1) for row in table])
    # Most of a small rate's mass lies below the grid, but only the empty set feels it.
    table[0] = -shape[:, 0] * np.log1p(size / _GROUP_CONCENTRATION)
    return table
