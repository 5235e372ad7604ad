"""Lashkari et al. (2012) and the co-clustering supplement, equation by equation, on time courses.

Misprints are put right where a comment says so. Names are the paper's symbols.
"""

from types import SimpleNamespace

import numpy as np
from scipy import optimize, stats
from scipy.special import digamma, expit, gammaln, polygamma, softmax, xlogy


def positive_normal(mean, variance):
    return stats.truncnorm(-mean / np.sqrt(variance), np.inf, mean, np.sqrt(variance))


def beta_logs(a, b):
    return digamma(a) - digamma(a + b), digamma(b) - digamma(a + b)


def beta_divergence(a, b, prior_a, prior_b):
    log_p, log_q = beta_logs(a, b)
    normaliser = gammaln(prior_a + prior_b) - gammaln(prior_a) - gammaln(prior_b)
    log_prior = normaliser + (prior_a - 1) * log_p + (prior_b - 1) * log_q
    return np.sum(-stats.beta(a, b).entropy() - log_prior)


def stick_parameters(counts, concentration):
    """Eq. A.23 and A.24; Eq. 51 and 52 of the supplement, where the sum is over l′ > l."""
    return 1 + counts, concentration + np.array([counts[k + 1 :].sum() for k in range(len(counts))])


def log_stick_weights(a, b):
    log_v, log_rest = beta_logs(a, b)
    return np.array([log_v[k] + log_rest[:k].sum() for k in range(len(a))])


def initial_subject(y, xi, f, h_bar, nu=100):
    """The sections Initialization and Nonparametric hierarchical model.

    y is (voxels, time), xi is (stimuli, time, lags), and f is (time, regressors).
    """
    n_stimuli, n_times, n_lags = xi.shape
    design = np.hstack([(xi @ h_bar).T, f])
    coefficients, residuals, rank, _ = np.linalg.lstsq(design, y.T)
    b, e = coefficients[:n_stimuli].T, coefficients[n_stimuli:].T
    a, lam = b.max(axis=1), (n_times - rank) / residuals
    x = (b - b.min(axis=1, keepdims=True)) / np.ptp(b, axis=1, keepdims=True)
    mu_a, log_sigma_a = optimize.minimize(
        lambda p: -positive_normal(p[0], np.exp(p[1])).logpdf(a).sum(),
        [a.mean(), np.log(a.var())],
    ).x
    kappa, _, scale = stats.gamma.fit(lam, floc=0)
    delta = np.eye(n_lags)[:-1] - np.eye(n_lags)[1:]
    s = SimpleNamespace(y=y, xi=xi, f=f, x=x, a=a, a2=a**2, lam=lam, e=e)
    s.mu_a, s.sigma_a, s.kappa, s.theta = mu_a, np.exp(log_sigma_a), kappa, 1 / scale
    s.mu_e, s.sigma_e = e.mean(axis=0), e.var(axis=0)
    s.e_var = 1 / (1 / s.sigma_e + lam[:, None] * np.sum(f**2, axis=0))
    s.h_bar, s.Lambda = h_bar, nu * np.eye(n_lags) + delta.T @ delta
    s.h, s.h_cov = h_bar, np.zeros((n_lags, n_lags))
    return s


def _products(s):
    """Tr(E[hhᵀ] Ξₛᵀ Ξₛ′), E[h]ᵀ Ξₛᵀ (y − F E[e]), and E[xₛ xₛ′]."""
    trace = np.einsum("lm,stl,utm->su", s.h_cov + np.outer(s.h, s.h), s.xi, s.xi, optimize=True)
    xx = np.array([np.outer(x, x) + np.diag(x - x**2) for x in s.x])
    return trace, (s.y - s.e @ s.f.T) @ (s.xi @ s.h).T, xx


def _squared_error(s):
    """E‖y − F e − a Σ x Ξ h‖². The table lacks the cross term's factor 2."""
    trace, projection, xx = _products(s)
    nuisance = np.sum((s.y - s.e @ s.f.T) ** 2, axis=1) + s.e_var @ np.sum(s.f**2, axis=0)
    return nuisance - 2 * s.a * np.sum(s.x * projection, 1) + s.a2 * np.sum(xx * trace, (1, 2))


def update_x(s, psi, psi_bar):
    """Eq. A.31 and A.32."""
    trace, projection, _ = _products(s)
    for t in range(len(trace)):
        others = np.delete(s.x, t, axis=1) @ np.delete(trace[t], t)
        signal = s.a * projection[:, t] - s.a2 * (trace[t, t] + 2 * others) / 2
        s.x[:, t] = expit(psi[:, t] + s.lam * signal - psi_bar[:, t])


def update_a(s):
    """Table A.1, where q(a) is a truncated normal."""
    trace, projection, xx = _products(s)
    precision = 1 / s.sigma_a + s.lam * np.sum(xx * trace, axis=(1, 2))
    shift = s.mu_a / s.sigma_a + s.lam * np.sum(s.x * projection, axis=1)
    s.a_location, s.a_variance = shift / precision, 1 / precision
    s.a, variance = positive_normal(s.a_location, s.a_variance).stats()
    s.a2 = s.a**2 + variance


def update_lambda(s):
    """Table A.1, whose rate lacks the ½."""
    s.shape, s.rate = s.kappa + s.y.shape[1] / 2, s.theta + _squared_error(s) / 2
    s.lam = s.shape / s.rate


def update_h(s):
    """Table A.1, whose precision lacks E[a²]."""
    weights = np.tensordot(s.lam * s.a2, _products(s)[2], 1)
    precision = s.Lambda + np.einsum("su,stl,utm->lm", weights, s.xi, s.xi, optimize=True)
    pull = np.einsum("i,is,stl,it->l", s.lam * s.a, s.x, s.xi, s.y - s.e @ s.f.T, optimize=True)
    s.h_cov = np.linalg.inv(precision)
    s.h = s.h_cov @ (s.Lambda @ s.h_bar + pull)


def update_e(s):
    """Table A.1."""
    signal = s.a[:, None] * s.x @ (s.xi @ s.h)
    for d, f in enumerate(s.f.T):
        others = np.delete(s.e, d, axis=1) @ np.delete(s.f, d, axis=1).T
        s.e_var[:, d] = 1 / (1 / s.sigma_e[d] + s.lam * (f @ f))
        shift = s.mu_e[d] / s.sigma_e[d] + s.lam * ((s.y - others - signal) @ f)
        s.e[:, d] = s.e_var[:, d] * shift


def update_z(s, log_phi, log_rest, omega):
    """Eq. A.29."""
    for i, x in enumerate(s.x):
        others = np.delete(s.z, i, axis=0)
        size, variance = omega + others.sum(axis=0), np.sum(others * (1 - others), axis=0)
        s.z[i] = softmax(np.log(size) - variance / (2 * size**2) + log_phi @ x + log_rest @ (1 - x))


def _expected_over_sizes(z, function, second_derivative, omega):
    """E[f(ω + n) − f(ω)] by Eq. A.19 to A.22."""
    occupied = 1 - np.prod(1 - z, axis=0)
    mean = z.sum(axis=0) / occupied
    variance = (np.sum(z * (1 - z), axis=0) + z.sum(axis=0) ** 2) / occupied - mean**2
    size = omega + mean
    return occupied * (function(size) - function(omega) + variance / 2 * second_derivative(size))


def signal_free_energy(s):
    """The terms of Eq. 18 with y, a, λ, e and h, and the entropy of x."""
    n_times, log_lam = s.y.shape[1], digamma(s.shape) - np.log(s.rate)
    bound = np.sum(n_times * (log_lam - np.log(2 * np.pi)) - s.lam * _squared_error(s)) / 2
    bound -= np.sum(xlogy(s.x, s.x) + xlogy(1 - s.x, 1 - s.x))

    def expected_log_density(location, variance):
        spread = (s.a2 - 2 * s.a * location + location**2) / variance
        mass = stats.norm.logcdf(location / np.sqrt(variance))
        return np.sum(-(spread + np.log(2 * np.pi * variance)) / 2 - mass)

    bound += expected_log_density(s.mu_a, s.sigma_a)
    bound -= expected_log_density(s.a_location, s.a_variance)
    log_prior = s.kappa * np.log(s.theta) - gammaln(s.kappa) + (s.kappa - 1) * log_lam
    bound += np.sum(log_prior - s.theta * s.lam + stats.gamma(s.shape, 0, 1 / s.rate).entropy())
    log_prior = stats.norm(s.mu_e, np.sqrt(s.sigma_e)).logpdf(s.e) - s.e_var / (2 * s.sigma_e)
    bound += np.sum(log_prior + stats.norm(0, np.sqrt(s.e_var)).entropy())
    if s.h_cov.any():
        bound += stats.multivariate_normal(s.h_bar, np.linalg.inv(s.Lambda)).logpdf(s.h)
        bound += stats.multivariate_normal(s.h, s.h_cov).entropy() - np.sum(s.Lambda * s.h_cov) / 2
    return -bound


class Model:
    """The group. `c` is the identity for the 2012 model, and is then never updated."""

    def __init__(self, subjects, tables, alpha, gamma, omega_phi, c=None, chi=1.0):
        self.subjects, self.tables = subjects, tables
        self.alpha, self.gamma, self.omega_phi, self.chi = alpha, gamma, omega_phi, chi
        self.coclusters = c is not None
        self.c = c if self.coclusters else np.eye(subjects[0].x.shape[1])
        self.update_profiles()

    def update_phi(self):
        """Eq. A.38 and A.39; Eq. 48 and 49 of the supplement."""
        self.on = sum(s.z.T @ s.x for s in self.subjects)
        self.off = sum(s.z.T @ (1 - s.x) for s in self.subjects)
        self.phi = self.omega_phi[0] + self.on @ self.c, self.omega_phi[1] + self.off @ self.c

    def update_profiles(self):
        self.update_phi()
        if self.coclusters:  # Eq. 50 of the supplement, summed over subjects
            log_phi, log_rest = beta_logs(*self.phi)
            log_rho = log_stick_weights(*stick_parameters(self.c.sum(axis=0), self.chi))
            self.c = softmax(self.on.T @ log_phi + self.off.T @ log_rest + log_rho, axis=1)
            self.update_phi()

    def omega(self):
        """Eq. A.15."""
        return self.alpha * np.exp(log_stick_weights(*stick_parameters(self.tables, self.gamma)))

    def step(self):
        """Update each factor once. Returns the free energy just before h and e move."""
        order = np.argsort(-self.tables, kind="stable")
        self.tables, self.phi = self.tables[order], [part[order] for part in self.phi]
        log_phi, log_rest = (part @ self.c.T for part in beta_logs(*self.phi))
        omega = self.omega()
        for s in self.subjects:
            s.z = s.z[:, order]
            update_x(s, s.z @ log_phi, s.z @ log_rest)
            update_a(s)
            update_lambda(s)
            update_z(s, log_phi, log_rest, omega)
        self.update_profiles()
        self.tables = omega * sum(
            _expected_over_sizes(s.z, digamma, lambda n: polygamma(2, n), omega)
            for s in self.subjects
        )
        free_energy = self.free_energy()
        for s in self.subjects:
            update_h(s)
            update_e(s)
        return free_energy

    def free_energy(self):
        """Eq. 18, with Eq. A.25 for the memberships."""
        log_phi, log_rest = beta_logs(*self.phi)
        total = beta_divergence(*self.phi, *self.omega_phi)
        total -= np.sum(self.on @ self.c * log_phi + self.off @ self.c * log_rest)
        total += beta_divergence(*stick_parameters(self.tables, self.gamma), 1, self.gamma)
        for s in self.subjects:
            total += signal_free_energy(s) + xlogy(s.z, s.z).sum()
            total += gammaln(self.alpha + len(s.z)) - gammaln(self.alpha)
            rising = _expected_over_sizes(s.z, gammaln, lambda n: polygamma(1, n), self.omega())
            total -= rising.sum()
        if self.coclusters:
            u = stick_parameters(self.c.sum(axis=0), self.chi)
            total += beta_divergence(*u, 1, self.chi) + xlogy(self.c, self.c).sum()
            total -= np.sum(self.c * log_stick_weights(*u))
        return total


def seat(x, subjects, order, uniforms, omega_phi, alpha, gamma):
    """One sequential pass of the Chinese restaurant franchise (Teh et al. 2006)."""
    labels, tables = np.full(len(x), -1), []
    for i, (for_system, for_table) in zip(order, uniforms, strict=True):
        shared = alpha * np.array([*tables, gamma]) / (sum(tables) + gamma)
        members = labels == np.arange(len(shared))[:, None]
        members = members.astype(float)
        own = members @ (subjects == subjects[i])
        phi = (omega_phi[0] + members @ x) / (sum(omega_phi) + members.sum(axis=1, keepdims=True))
        weights = np.cumsum((own + shared) * np.prod(np.where(x[i], phi, 1 - phi), axis=1))
        k = labels[i] = np.searchsorted(weights, for_system * weights[-1])
        if k == len(tables):
            tables.append(1)
        elif for_table < shared[k] / (own[k] + shared[k]):
            tables[k] += 1
    return labels
