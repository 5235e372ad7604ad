"""The factors of variational posteriors: their moments, divergences and fits."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, digamma, erfcx, gammaln, log_ndtr

from boldscout.arrays import Floats

#: Location / scale of a fitted `PositiveNormal`. At the lower end it is all but exponential, the
#: limit of the likelihood for widely spread values. The upper end serves values that are all equal.
_STANDARD_LOCATIONS = (-10.0, 1000.0)
#: Keeps the shape of a `Gamma` finite when it is fitted to values that are all equal.
_MIN_LOG_SPREAD = 1e-6


@dataclass(frozen=True, eq=False)
class Beta:
    """Independent Beta(a, b) variables."""

    a: Any
    b: Any

    @property
    def mean(self) -> Floats:
        return np.asarray(self.a / (self.a + self.b))

    @property
    def variance(self) -> Floats:
        return np.asarray(self.mean * (1 - self.mean) / (self.a + self.b + 1))

    def expected_logs(self) -> tuple[Floats, Floats]:
        """E log p and E log(1 − p)."""
        total = digamma(self.a + self.b)
        return digamma(self.a) - total, digamma(self.b) - total

    def divergence(self, prior: "Beta") -> float:
        log_p, log_rest = self.expected_logs()
        terms = (self.a - prior.a) * log_p + (self.b - prior.b) * log_rest
        return float(np.sum(terms - betaln(self.a, self.b) + betaln(prior.a, prior.b)))


@dataclass(frozen=True, eq=False)
class Sticks:
    """The posterior of stick-breaking weights, whose fractions are Beta(1, concentration)."""

    counts: Floats  #: expected draws of each weight
    concentration: float

    @property
    def fractions(self) -> Beta:
        later = self.counts[::-1].cumsum()[::-1] - self.counts
        return Beta(1 + self.counts, self.concentration + later)

    @property
    def log_weights(self) -> Floats:
        """The expected log of each weight."""
        log_fraction, log_rest = self.fractions.expected_logs()
        return np.asarray(log_fraction + log_rest.cumsum() - log_rest)

    @property
    def divergence(self) -> float:
        return self.fractions.divergence(Beta(1.0, self.concentration))


@dataclass(frozen=True, eq=False)
class Gamma:
    """Independent gamma variables."""

    shape: float
    rate: Any

    @classmethod
    def fit(cls, values: Floats) -> Self:
        """By maximum likelihood."""
        spread = max(np.log(values.mean()) - np.log(values).mean(), _MIN_LOG_SPREAD)
        shape = brentq(lambda k: np.log(k) - digamma(k) - spread, 0.4 / spread, 1.1 / spread)
        return cls(shape, shape / values.mean())

    @property
    def mean(self) -> Floats:
        return np.asarray(self.shape / self.rate)

    @property
    def log_normaliser(self) -> Floats:
        return np.asarray(gammaln(self.shape) - self.shape * np.log(self.rate))


@dataclass(frozen=True, eq=False)
class PositiveNormal:
    """Independent variables a ≥ 0 with density ∝ exp(shift a − precision a² / 2)."""

    shift: Any
    precision: Any

    @classmethod
    def fit(cls, values: Floats) -> Self:
        """By maximum likelihood, which matches the first two moments of positive values."""
        ratio = np.mean(values**2) / values.mean() ** 2

        def excess(location: float) -> float:
            mean, square = cls(location, 1.0).moments()
            return float(square / mean**2 - ratio)

        low, high = _STANDARD_LOCATIONS
        location = (
            low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high)
        )
        scale = values.mean() / cls(location, 1.0).moments()[0]
        return cls(location / scale, scale**-2)

    def moments(self) -> tuple[Floats, Floats]:
        """E a and E a² (Eq. A.7 and A.8 of Lashkari et al. 2012)."""
        scale = 1 / np.sqrt(self.precision)
        location = self.shift * scale
        standard_mean = location + np.sqrt(2 / np.pi) / erfcx(-location / np.sqrt(2))
        # Far in the tail the difference is lost to rounding.
        standard_square = np.maximum(1 + location * standard_mean, standard_mean**2)
        return scale * standard_mean, scale**2 * standard_square

    @property
    def log_normaliser(self) -> Floats:
        location = self.shift / np.sqrt(self.precision)
        gaussian = location**2 - np.log(self.precision / (2 * np.pi))
        return np.asarray(gaussian / 2 + log_ndtr(location))
