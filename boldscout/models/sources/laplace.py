"""Gaussian approximations to the posterior of one source, given the others."""

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.sources.state import Prior, Scales


class GaussianHierarchy:
    """The posterior variances of a group's value, and of subjects' values that scatter about it."""

    def __init__(self, precision: Floats, spread: Floats, prior_variance: Floats) -> None:
        """`precision`, (sources, subjects, values), is what each subject's data has."""
        #: The slope of a subject's value on the group's.
        self.shrinkage = 1 / (1 + spread * precision)
        self.given_group = spread * self.shrinkage
        self.group = 1 / (1 / prior_variance + (precision * self.shrinkage).sum(axis=1))
        group = self.group[:, None]
        self.subject = self.given_group + self.shrinkage**2 * group
        difference = self.given_group + (1 - self.shrinkage) ** 2 * group
        self.of_deviations = np.concatenate([group, difference], axis=1)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        noise = rng.standard_normal((count, *self.of_deviations.shape))
        noise[:, :, 0] *= np.sqrt(self.group)
        noise[:, :, 1:] *= np.sqrt(self.given_group)
        noise[:, :, 1:] += self.shrinkage * noise[:, :, :1]
        return noise


def geometry_variances(curvature: Floats, prior: Prior, scales: Scales) -> GaussianHierarchy:
    """Of centres and log widths, from the likelihood's curvature, (sources, subjects, 4)."""
    uniform = np.maximum((prior.region.high - prior.region.low) ** 2 / 12, 1e-12)
    variance = np.append(uniform, prior.log_width_variance)
    return GaussianHierarchy(curvature, scales.geometry_spread, variance)
