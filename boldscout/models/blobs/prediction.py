"""The predictive probability of an image that the model was not fitted to."""

import numpy as np
from scipy.special import logsumexp, softmax

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs._likelihood import Likelihood
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.priors import SHAPE, Prior, log_pattern_table
from boldscout.models.parallel import checkpoint

#: Importance samples of a blob's height and position in the new image.
_CANDIDATES = 128


def log_predictive(
    likelihood: Likelihood, draws: Draws, prior: Prior, group: int, generator: np.random.Generator
) -> float:
    """Of the likelihood's one image, against noise alone. `group` is -1 for a new group.

    The background level is the most likely one, under noise alone and under the blobs alike.
    """
    free = prior.deviation > 0
    means, uncertainty = draws.group_effects(prior.groups == group, free)
    deviations = np.sqrt(draws.variances(free)[0] + uncertainty)
    probabilities = _presence_probabilities(draws, prior, group)
    n_candidates = _CANDIDATES if prior.random_effects else 1
    likelihood.fit_background(0)
    noise_alone = likelihood.log_likelihood()

    def add_blobs(draw: int, rows: Integers) -> float:
        """Sequential importance sampling: each blob in turn, given those drawn before it."""
        likelihood.overlap = draws.overlap[draw]
        current = np.empty((0, 10))
        likelihood.set_bumps(0, current)
        total = likelihood.log_likelihood() - noise_alone
        for row in rows[np.argsort(-probabilities[rows])]:
            values = generator.normal(means[row], deviations[row], (n_candidates, 4))
            candidates = np.c_[values, np.tile(draws.parameters[row, SHAPE], (n_candidates, 1))]
            scores = likelihood.log_ratios(0, current, candidates) + np.log(
                probabilities[row] / n_candidates
            )
            scores = np.append(scores, np.log1p(-probabilities[row]))
            total += np.logaddexp.reduce(scores)
            if (chosen := np.argmax(scores + generator.gumbel(size=len(scores)))) < n_candidates:
                current = np.r_[current, candidates[[chosen]]]
                likelihood.set_bumps(0, current)
        return float(total)

    rows_by_draw = draws.rows()
    for draw in (0, -1):
        add_blobs(draw, rows_by_draw[draw])
        likelihood.fit_background(0)
    totals = []
    for draw, rows in enumerate(rows_by_draw):
        checkpoint()
        totals.append(add_blobs(draw, rows))
    return float(logsumexp(totals) - np.log(len(totals)))


def _presence_probabilities(draws: Draws, prior: Prior, group: int) -> Floats:
    """That one more image of the group has each blob."""
    present, n_groups = draws.present, len(prior.log_patterns)
    log_weights = np.tile(prior.log_rate_weights, (len(present), 1))
    for other in range(n_groups):
        if other != group:
            log_weights += prior.log_patterns[other, present[:, prior.groups == other].sum(axis=1)]
    members = prior.groups == group
    table = log_pattern_table(members.sum() + 1, prior.rates, grouped=n_groups > 1)
    count = present[:, members].sum(axis=1)
    either = [logsumexp(log_weights + table[count + more], axis=1) for more in (0, 1)]
    probabilities: Floats = softmax(either, axis=0)[1]
    return probabilities
