"""Tell which blobs of different draws are the same, whatever order the sampler holds them in."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.priors import CENTRE, LOG_WIDTH

#: Two blobs are different beyond this cost: about two widths apart, or less if they are not in
#: the same images.
_MOST_COST = 5.0
#: The first catalogue comes from about this many draws.
_CATALOGUED_DRAWS = 120
#: In each round of matching, entries that fewer draws have than this share are dropped.
_LEAST_SUPPORT = (0.1, 0.25, 0.5)
#: The weights in the cost of a pair: of log widths, of the sets of images, and of support.
_WIDTH_WEIGHT, _PRESENCE_WEIGHT, _SUPPORT_WEIGHT = 2, 4, 3


@dataclass(frozen=True, eq=False)
class _Features:
    signs: Floats
    centres: Floats
    log_widths: Floats
    presence: Floats  #: (blobs, images)

    @classmethod
    def unpack(cls, rows: Floats) -> "_Features":
        return cls(rows[:, 0], rows[:, 1:4], rows[:, 4], rows[:, 5:])


def match_draws(draws: Draws) -> Integers:
    """(draws, blobs): the row in `draws` of each blob that most draws have, or -1."""
    parameters = draws.parameters
    log_widths = parameters[:, LOG_WIDTH].mean(axis=1)
    features = np.c_[draws.signs, parameters[:, CENTRE], log_widths, draws.present]
    rows = draws.rows()
    catalogue, support = _initial_catalogue(features, rows[:: 1 + len(rows) // _CATALOGUED_DRAWS])
    for least in _LEAST_SUPPORT:
        catalogue, support = catalogue[support >= least], support[support >= least]
        matches = np.full((len(rows), len(catalogue)), -1)
        for match, draw in zip(matches, rows, strict=True):
            found, known = _pair(features[draw], catalogue, support)
            match[known] = draw[found]
        support = (matches >= 0).mean(axis=0)
        for entry in np.flatnonzero(support):
            catalogue[entry] = features[matches[matches[:, entry] >= 0, entry]].mean(axis=0)
    return matches[:, support >= _LEAST_SUPPORT[-1]]


def _initial_catalogue(features: Floats, rows: list[Integers]) -> tuple[Floats, Floats]:
    """The mean features of every blob that turns up, and the share of draws that have it."""
    sums, counts = features[:0], np.zeros(0)
    for draw in rows:
        found, known = _pair(features[draw], sums / counts[:, np.newaxis], counts / len(rows))
        sums[known] += features[draw[found]]
        counts[known] += 1
        new = np.delete(draw, found)
        sums, counts = np.r_[sums, features[new]], np.r_[counts, np.ones(len(new))]
    return sums / counts[:, np.newaxis], counts / len(rows)


def _pair(blobs: Floats, catalogue: Floats, support: Floats) -> tuple[Integers, Integers]:
    """The cheapest pairing of one draw's blobs with the catalogue's, leaving out poor pairs."""
    new, old = _Features.unpack(blobs), _Features.unpack(catalogue)
    cost = cdist(new.centres, old.centres, "sqeuclidean")
    cost /= np.exp(np.add.outer(new.log_widths, old.log_widths))
    cost += _WIDTH_WEIGHT * np.subtract.outer(new.log_widths, old.log_widths) ** 2
    sizes = np.add.outer(new.presence.sum(axis=1), old.presence.sum(axis=1))
    cost += _PRESENCE_WEIGHT * (1 - 2 * new.presence @ old.presence.T / sizes)
    alike = (cost < _MOST_COST) & np.equal.outer(new.signs, old.signs)
    # Of two entries for one blob, the better supported takes all its draws.
    benefit = alike * (_MOST_COST - cost + _SUPPORT_WEIGHT * support)
    found, known = linear_sum_assignment(benefit, maximize=True)
    return found[alike[found, known]], known[alike[found, known]]
