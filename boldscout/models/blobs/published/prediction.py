"""The paper's logP score (Section V-F): the predictive probability of a new image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, softmax

from boldscout.arrays import Floats
from boldscout.models.blobs.published.model import PaperPrior, Voxels, are_allowed, covariances_of
from boldscout.models.parallel import checkpoint

#: Draws of the new image's random effects and labels, for each draw of the posterior.
_PARTICLES = 4
#: A bump's random effects are picked from at most this many draws of their prior, and from fewer
#: where that would take more than this many densities for one draw of the posterior.
_MOST_CANDIDATES, _MOST_DENSITIES = 128, 1_000_000
#: Voxels whose densities are worked out at once.
_CHUNK = 64


@dataclass(frozen=True, eq=False)
class Template:
    """What one draw says of a new image. Row 0 is the background; columns are root and sites."""

    means: Floats  #: (components, templates, 4)
    spreads: Floats  #: (components, templates, 4)
    shapes: Floats  #: (components, 6), which count only without random effects
    weights: Floats  #: (components, templates): the base measure of a new image's labels
    noise: Floats
    concentration: float  #: of that image's Dirichlet process


def log_predictive(
    volume: Floats,
    templates: Sequence[Template],
    prior: PaperPrior,
    group: int,
    generator: np.random.Generator,
) -> float:
    """log p(x, y) less that of a background alone. `group` is -1 for a site not seen before.

    Random effects are integrated by importance sampling, and labels by sequential imputation from
    the image's Pólya urn. Components that no fitted image has are not allowed for.
    """
    rows = generator.permutation(Voxels.of(volume[np.newaxis]).rows).astype(float)
    width = max(len(template.means) for template in templates)
    parts = [_particles(one, rows, prior, group, width, generator) for one in templates]
    means, shapes, urns, totals = (np.concatenate(part) for part in zip(*parts, strict=True))
    noise = np.repeat([template.noise for template in templates], _PARTICLES, axis=0)
    for chunk in np.array_split(rows, -(-len(rows) // _CHUNK)):
        checkpoint()
        logs, _ = _log_bumps(chunk, means, shapes, noise[:, 1, None, None], prior)
        logs[:, 0] = _log_normal(chunk[:, 3] - means[:, 0, :1], noise[:, :1])
        largest = logs.max(axis=1, keepdims=True)
        totals += largest.sum(axis=(1, 2))
        for densities in np.moveaxis(np.exp(logs - largest), 2, 0):
            cumulative = (urns * densities).cumsum(axis=1)
            totals += np.log(cumulative[:, -1] / urns.sum(axis=1))
            drawn = generator.random((len(urns), 1)) * cumulative[:, -1:]
            urns[np.arange(len(urns)), (cumulative < drawn).sum(axis=1)] += 1
    background_alone = _log_normal(rows[:, 3] - rows[:, 3].mean(), rows[:, 3].var()).sum()
    return float(logsumexp(totals) - np.log(len(totals)) - background_alone)


def _log_normal(deviations: Floats, variance: Floats | float) -> Floats:
    densities: Floats = -0.5 * (deviations**2 / variance + np.log(2 * np.pi * variance))
    return densities


def _log_bumps(
    rows: Floats, means: Floats, shapes: Floats, variance: Floats | float, prior: PaperPrior
) -> tuple[Floats, Floats]:
    """(..., voxels) log p(x, y | bump) / p(x | background), and (..., 1) each gate's log volume."""
    covariances, offsets = covariances_of(shapes), rows[:, :3] - means[..., np.newaxis, 1:]
    distances = (offsets @ np.linalg.inv(covariances) * offsets) @ np.ones(3)
    log_volumes = 0.5 * np.linalg.slogdet(covariances)[1][..., np.newaxis]
    log_volumes += 0.5 * (3 - prior.first_axis) * np.log(2 * np.pi)
    logs = _log_normal(rows[:, 3] - means[..., :1] * np.exp(-distances), variance)
    return logs - 0.5 * distances - log_volumes - rows[:, 4], log_volumes


def _particles(
    template: Template,
    rows: Floats,
    prior: PaperPrior,
    group: int,
    width: int,
    generator: np.random.Generator,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Their means, shapes, urns and log importance weights, padded to `width` components."""
    node, count = (1 + group if prior.n_templates > 1 else 0), len(template.means)
    means, shapes = template.means[np.newaxis, :, 0], template.shapes[np.newaxis]
    proposal: Floats = np.ones((1, count))
    if prior.random_effects:
        size = np.clip(_MOST_DENSITIES // (count * len(rows)), _PARTICLES, _MOST_CANDIDATES)
        means, shapes = _candidates(template, prior, node, int(size), generator)
        proposal = _proposal(rows, means, shapes, template.noise, prior)
    picks = (np.log(proposal) + generator.gumbel(size=(_PARTICLES, *proposal.shape))).argmax(axis=1)
    components = np.arange(count)
    log_weights = -np.log(len(proposal) * proposal[picks, components]).sum(axis=1)
    padded = np.pad(components, (0, width - count))
    urn = np.pad(template.concentration * template.weights[:, node], (0, width - count))
    chosen = picks[:, padded], padded
    return means[chosen], shapes[chosen], np.tile(urn, (_PARTICLES, 1)), log_weights


def _candidates(
    template: Template, prior: PaperPrior, node: int, size: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """(size, components, ...): draws of a new image's means and shapes (Eq. 16)."""
    count, varies = len(template.means), np.r_[True, np.arange(3) >= prior.first_axis]
    deviations = np.sqrt(template.spreads[:, node]) * varies
    means = generator.normal(template.means[:, node], deviations, (size, count, 4))
    if prior.n_templates > 1 and node == 0:  # a new site, with variances of its own
        scales = np.tile(prior.spread_scales[1, [0, 1, 1, 1]], (count, 1))
        scales[0] = prior.spread_scales[1, 2]
        variances = np.abs(generator.normal(0, scales, means.shape))
        means = generator.normal(means, np.sqrt(variances) * varies)
    shapes = np.zeros((size, count, 6))
    while (refused := ~are_allowed(shapes)).any():
        widths = np.abs(generator.normal(0, prior.width_scale, (refused.sum(), 3)))
        shapes[refused] = np.c_[widths, generator.uniform(-0.5, 0.5, widths.shape)]
        if prior.first_axis:
            shapes[..., [0, 3, 4]] = 1, 0, 0
    return means, shapes


def _proposal(
    rows: Floats, means: Floats, shapes: Floats, noise: Floats, prior: PaperPrior
) -> Floats:
    """(candidates, components): how often to pick each, by a rough likelihood of it alone.

    A bump's weight is taken to be its gate's share of the image, and the background's level to be
    the median. A component that the image does not favour is picked evenly.
    """
    values = rows[:, 3] - np.median(rows[:, 3])
    logs, log_volumes = _log_bumps(rows, means, shapes, noise[1], prior)
    shares = expit(log_volumes + rows[0, 4])
    ratios = logs - _log_normal(values, noise[0]) + np.log(shares)
    scores = np.logaddexp(np.log1p(-shares), ratios).sum(axis=2)
    scores[:, 0] = 0
    favoured = expit(logsumexp(scores, axis=0) - np.log(len(scores)))
    proposal: Floats = favoured * softmax(scores, axis=0) + (1 - favoured) / len(scores)
    return proposal.clip(min=np.finfo(float).tiny)
