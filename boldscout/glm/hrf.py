"""Haemodynamic response functions as weighted sums of a few smooth curves."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import gammaln

from boldscout.arrays import Floats
from boldscout.blas import serial_blas
from boldscout.errors import InputError

HRF_MODELS = ("learned", "canonical")

_STEP = 0.05  # seconds between the lags at which the curves are tabulated
# Lags below zero let the response come before its event, as it does when onsets are logged late.
_TIMES = _STEP * np.arange(-160, 641, dtype=np.float64)
# The canonical HRF and the first six principal components of the departures from it.
_N_FUNCTIONS = 7
# The onset shifts of the plausible HRFs, in seconds, and the SD of their Gaussian prior.
_SHIFTS = np.arange(-6.0, 4.1, 0.5)
_SHIFT_DEVIATION = 3.0
# The alternating fit finds a local optimum, so it starts from the best of these shifts.
_STARTING_SHIFTS = (0.0, -2.5, -5.0, 2.5)


@dataclass(frozen=True, eq=False)
class HrfBasis:
    """Orthogonal curves of equal norm. The first is the canonical HRF, which has unit area.

    An HRF is `functions @ weights`. Weights of unit length keep effects on the canonical scale.
    """

    times: Floats  #: (lags,) seconds after the event, evenly spaced, from below zero
    functions: Floats  #: (lags, functions)
    prior_mean: Floats  #: (functions,) weights of the canonical HRF
    prior_precision: Floats  #: (functions, functions) of plausible weights around that mean

    @property
    def n_functions(self) -> int:
        return int(self.functions.shape[1])

    def curve(self, weights: Floats) -> Floats:
        """The HRF at `times`."""
        return self.functions @ weights

    def peak_time(self, weights: Floats) -> float:
        return round(float(self.times[np.argmax(self.curve(weights))]), 2)

    def normalise(self, weights: Floats) -> Floats:
        """The same shape with the canonical norm and its largest excursion upward."""
        curve = self.curve(weights)
        unit: Floats = weights / np.copysign(np.linalg.norm(weights), curve.max() + curve.min())
        return unit

    def starting_weights(self) -> Floats:
        """(shapes, functions): the canonical HRF, then earlier and later copies of it."""
        shifts = _STARTING_SHIFTS if self.n_functions > 1 else _STARTING_SHIFTS[:1]
        curves = [double_gamma(self.times - shift) for shift in shifts]
        return np.array([self.normalise(curve @ self.functions) for curve in curves])


@dataclass(frozen=True, eq=False)
class Hrf:
    """One response shape."""

    basis: HrfBasis
    weights: Floats

    @property
    def curve(self) -> Floats:
        """Its values at `basis.times`."""
        return self.basis.curve(self.weights)

    @property
    def peak_time(self) -> float:
        return self.basis.peak_time(self.weights)


def double_gamma(
    times: Floats, peak: float = 5.0, dispersion: float = 1.0, undershoot: float = 1 / 6
) -> Floats:
    """A difference of gamma densities with unit area. The defaults give SPM's canonical HRF."""

    def density(mode: float, scale: float) -> Floats:
        shape, scaled = mode / scale, np.maximum(times, 1e-12) / scale
        values: Floats = np.exp(shape * np.log(scaled) - scaled - gammaln(shape + 1)) / scale
        return values

    return (density(peak, dispersion) - undershoot * density(peak + 10, 1.0)) / (1 - undershoot)


@cache
@serial_blas()
def hrf_basis(model: str = "learned") -> HrfBasis:
    """The canonical HRF alone, or with the main ways in which plausible HRFs differ from it."""
    if model not in HRF_MODELS:
        raise InputError(f"The HRF model is {model!r}. Choose from {', '.join(HRF_MODELS)}.")
    canonical = double_gamma(_TIMES)
    norm = np.linalg.norm(canonical)
    first = canonical / norm
    family, plausibility = _plausible_shapes()
    departures = (family - np.outer(family @ first, first)) * np.sqrt(plausibility)[:, None]
    count = _N_FUNCTIONS if model == "learned" else 1
    others = np.linalg.svd(departures, full_matrices=False)[2][: count - 1]
    # The sign of a singular vector depends on the LAPACK build; archives must not.
    others *= np.sign(others[np.arange(count - 1), np.abs(others).argmax(axis=1)])[:, None]
    axes = np.vstack([first, others]).T
    mean = np.eye(count)[0]
    deviations = family @ axes - mean
    precision = np.linalg.inv((deviations.T * plausibility) @ deviations)
    return HrfBasis(_TIMES, axes * norm, mean, precision)


def _plausible_shapes() -> tuple[Floats, Floats]:
    """Unit-norm HRFs of varied onset, rise, width and undershoot, and a probability for each."""
    grid = np.array(list(product(_SHIFTS, (4.0, 5.0, 6.0), (0.8, 1.2), (0.0, 0.35))))
    family = np.array([double_gamma(_TIMES - shift, *shape) for shift, *shape in grid])
    plausibility = np.exp(-0.5 * (grid[:, 0] / _SHIFT_DEVIATION) ** 2)
    return family / np.linalg.norm(family, axis=1, keepdims=True), plausibility / plausibility.sum()
