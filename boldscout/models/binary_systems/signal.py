"""The signal model of one subject: y = a Σ x Ξ h + F e + noise of precision λ (Eq. 3).

The updates are those of Table A.1, derived anew, as the table has misprints. The nuisance e is
held as its departure from Fᵀy, so that a large baseline costs no precision.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.glm.design import invert_gram
from boldscout.models.binary_systems._sweeps import update_activations
from boldscout.models.binary_systems.measurements import Measurements
from boldscout.models.distributions import Gamma, PositiveNormal

#: In units of the typical sample: the least first guess of an amplitude, which must be positive,
#: and the least standard deviation of a residual or a nuisance prior.
_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The GLM's estimates under the canonical HRF, and the priors that are fitted to them."""

    data: Measurements
    active: Floats  #: (stimuli, voxels) effects scaled to run from 0 to 1 in each voxel
    amplitude: Floats  #: (voxels,) the largest effect
    precision: Floats  #: (voxels,) of the residuals
    nuisance: Floats  #: (regressors, voxels)
    amplitude_prior: PositiveNormal
    precision_prior: Gamma
    nuisance_mean: Floats  #: (regressors, voxels) the prior's, less Fᵀy
    nuisance_variance: Floats  #: (regressors, 1) the prior's

    @classmethod
    def fit(cls, data: Measurements) -> Self:
        hrf = data.canonical_hrf
        overlap, cross = data.overlap @ hrf, data.cross_under(hrf).astype(np.float64)
        gram = data.gram_under(np.outer(hrf, hrf)) - overlap.T @ overlap
        inverse, rank = invert_gram(gram)
        effects = inverse @ cross
        if data.centred:
            effects -= effects.min(axis=0)
        lowest, highest = effects.min(axis=0), effects.max(axis=0)
        fitted, dof = effects, data.n_samples - len(overlap) - rank
        if dof < 1:
            # One effect for each stimulus leaves no residual, so take that of an on-off response.
            on = (effects > highest / 2).astype(np.float64)
            fitted = on * np.sum(on * cross, 0) / np.maximum(np.sum(on * (gram @ on), 0), _FLOOR)
            dof = max(data.n_samples - 1, 1)
        variance = np.maximum((data.energy - np.sum(fitted * cross, axis=0)) / dof, _FLOOR**2)
        amplitude, nuisance = np.maximum(highest, _FLOOR), -overlap @ effects
        coefficients = data.nuisance + nuisance
        active = (effects - lowest) / np.maximum(highest - lowest, np.finfo(float).tiny)
        return cls(
            data,
            active.astype(np.float32),
            amplitude,
            1 / variance,
            nuisance,
            PositiveNormal.fit(amplitude),
            Gamma.fit(1 / variance),
            (coefficients.mean(axis=1, keepdims=True) - data.nuisance).astype(np.float32),
            np.maximum(coefficients.var(axis=1, keepdims=True), _FLOOR**2).astype(np.float32),
        )


class SignalPosterior:
    """q(x) q(a) q(λ) q(h) q(e) of one subject, updated in place."""

    def __init__(self, start: LeastSquares, amplitude_first: bool = False) -> None:
        self.start, self.data = start, start.data
        self.active = start.active.copy()  #: (stimuli, voxels) q(x = 1)
        self.amplitude, self.amplitude_square = start.amplitude, start.amplitude**2
        self.precision = start.precision
        self.hrf = self.data.canonical_hrf
        self.hrf_covariance: Floats = np.zeros((len(self.hrf), len(self.hrf)))
        self._hrf_divergence = 0.0
        self._set_nuisance(start.nuisance.astype(np.float32), self._nuisance_variance())
        if amplitude_first:
            gram, cross = self._regression()
            on = self.active
            quadratic = np.sum(on * (gram @ on), axis=0) + np.diag(gram) @ (on * (1 - on))
            self._update_amplitude(np.sum(on * cross, axis=0), quadratic)

    def update(self, log_odds: Floats) -> float:
        """Update each factor once, given the (stimuli, voxels) prior log odds of activation.

        Returns this subject's share of the bound, without E log p(x | z, φ). It is taken before
        h and e move, where it costs nothing; their gain shows in the next call.
        """
        gram, cross = self._regression()
        gain = (self.precision * self.amplitude).astype(np.float32)
        penalty = (self.precision * self.amplitude_square).astype(np.float32)
        linear, quadratic, bound = update_activations(
            gram, log_odds, cross, gain, penalty, self.active
        )
        bound -= self._update_amplitude(linear, quadratic)
        misfit = self._energy - 2 * self.amplitude * linear + self.amplitude_square * quadratic
        bound += self._update_precision(np.maximum(misfit, 0))
        bound -= self._hrf_divergence + self._nuisance_divergence
        if len(self.hrf) > 1:
            self._update_hrf()
        if len(self.nuisance):
            self._update_nuisance()
        return bound

    def balance_scales(self) -> None:
        """Multiply a and divide h by the best common factor. Call it after `update`.

        The likelihood sees only their product, so `update` alone takes hundreds of steps to move
        along it. This reaches the same optimum at once.
        """
        if (basis := self.data.basis) is None or len(self.hrf) == 1:
            return
        prior, pulled = self.start.amplitude_prior, basis.prior_precision @ self.hrf
        hrf_square = self.hrf @ pulled + np.sum(basis.prior_precision * self.hrf_covariance)
        # The bound is Σ terms[p] c ** powers[p] + log_term × log c.
        powers, log_term = np.array([2, 1, -1, -2]), len(self.data) - len(self.hrf)
        terms = np.array(
            [
                -prior.precision * self.amplitude_square.sum() / 2,
                prior.shift * self.amplitude.sum(),
                basis.prior_mean @ pulled,
                -hrf_square / 2,
            ]
        )
        roots = np.roots(np.insert(terms * powers, 2, log_term)).real
        factor = max(
            [1.0, *roots[roots > 0]], key=lambda c: terms @ c**powers + log_term * np.log(c)
        )
        self.amplitude = factor * self.amplitude
        self.amplitude_square = factor**2 * self.amplitude_square
        self._set_hrf(self.hrf / factor, self.hrf_covariance / factor**2)

    def _regression(self) -> tuple[Floats, Floats]:
        """The regressors' expected products with each other, and with y − F e."""
        cross = self.data.cross_under(self.hrf)
        if len(self.nuisance):
            cross -= (self.data.overlap @ self.hrf).T.astype(np.float32) @ self.nuisance
        moment = self.hrf_covariance + np.outer(self.hrf, self.hrf)
        return self.data.gram_under(moment).astype(np.float32), cross

    def _update_amplitude(self, linear: Floats, quadratic: Floats) -> float:
        """Returns the divergence of q(a) from its prior."""
        prior = self.start.amplitude_prior
        shift, precision = self.precision * linear, self.precision * quadratic
        posterior = PositiveNormal(prior.shift + shift, prior.precision + precision)
        self.amplitude, self.amplitude_square = posterior.moments()
        terms = shift * self.amplitude - precision * self.amplitude_square / 2
        return float(np.sum(terms - posterior.log_normaliser + prior.log_normaliser))

    def _update_precision(self, misfit: Floats) -> float:
        """Returns the expected log likelihood, less the divergence of q(λ) from its prior."""
        prior, half = self.start.precision_prior, self.data.n_samples / 2
        posterior = Gamma(prior.shape + half, prior.rate + misfit / 2)
        self.precision = posterior.mean
        constant = prior.log_normaliser + half * (np.log(2 * np.pi) + 2 * np.log(self.data.unit))
        return float(np.sum(posterior.log_normaliser - constant))

    def _update_hrf(self) -> None:
        data, on = self.data, self.active
        assert data.basis is not None
        prior_mean, prior_precision = data.basis.prior_mean, data.basis.prior_precision
        penalty = (self.precision * self.amplitude_square).astype(np.float32)
        rooted = on * np.sqrt(penalty)
        products = (rooted @ rooted.T).astype(np.float64)
        np.fill_diagonal(products, on @ penalty)
        weighted = on * (self.precision * self.amplitude).astype(np.float32)
        shift = np.vecdot(data.cross, weighted).sum(axis=1, dtype=np.float64)
        shift -= np.tensordot(self.nuisance @ weighted.T, data.overlap)
        precision = prior_precision + np.tensordot(products, data.gram)
        covariance = np.linalg.inv(precision)
        self._set_hrf(covariance @ (prior_precision @ prior_mean + shift), covariance)

    def _set_hrf(self, mean: Floats, covariance: Floats) -> None:
        assert self.data.basis is not None
        prior_mean, prior_precision = self.data.basis.prior_mean, self.data.basis.prior_precision
        # Rounded as `cross_under` rounds it, so that all terms of the bound see one HRF.
        self.hrf, self.hrf_covariance = mean.astype(np.float32).astype(np.float64), covariance
        shrinkage, change = prior_precision @ covariance, self.hrf - prior_mean
        spread = np.trace(shrinkage) - np.linalg.slogdet(shrinkage)[1] - len(change)
        self._hrf_divergence = float(spread + change @ prior_precision @ change) / 2

    def _update_nuisance(self) -> None:
        signal = (self.data.overlap @ self.hrf).astype(np.float32) @ self.active
        signal *= (self.precision * self.amplitude).astype(np.float32)
        variance = self._nuisance_variance()
        shift = self.start.nuisance_mean / self.start.nuisance_variance - signal
        self._set_nuisance(variance * shift, variance)

    def _nuisance_variance(self) -> Floats:
        return 1 / (1 / self.start.nuisance_variance + self.precision.astype(np.float32))

    def _set_nuisance(self, mean: Floats, variance: Floats) -> None:
        self.nuisance = mean
        self._energy = self.data.energy + np.sum(mean**2 + variance, axis=0)
        error = (mean - self.start.nuisance_mean) ** 2 / self.start.nuisance_variance
        shrinkage = variance / self.start.nuisance_variance
        terms = error + shrinkage - np.log(shrinkage) - 1
        self._nuisance_divergence = float(terms.sum(dtype=np.float64)) / 2
