"""Join systems with similar profiles in a tree, from which a coarser answer can be read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import linkage

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.evaluation.matching import comparable
from boldscout.models.profiles.von_mises_fisher import unit_length

#: Systems that join at this similarity or above are near-twins, and form one family. It is above
#: the level at which two fits count as having found the same system.
TWIN_SIMILARITY = 0.8
#: The members of a looser union differ more than they agree, and their mean describes none of them.
UNION_SIMILARITY = 0.5


@dataclass(frozen=True)
class SystemTree:
    """A binary tree. Nodes 0 to K - 1 are the systems, and node K + i is join i."""

    children: Integers  #: (joins, 2) nodes, the most similar pair first
    similarity: Floats  #: (joins,), the mean over pairs of systems from the two sides
    members: Booleans  #: (nodes, systems)
    shares: Floats  #: (nodes,), the sum over the members
    profiles: Floats  #: (nodes, conditions), the members' mean, weighted by their shares

    def cut(self, similarity: float = TWIN_SIMILARITY) -> Integers:
        """(systems,), the highest node that each reaches through joins at least this similar."""
        n_systems = self.members.shape[1]
        nodes = np.arange(n_systems)
        for join in np.flatnonzero(self.similarity >= similarity):
            nodes[self.members[n_systems + join]] = n_systems + join
        return nodes

    def finest(self, passes: Booleans) -> Integers:
        """(systems,), the node above each that `passes` while nothing within it does; else -1.

        `passes` has a value for every node. Joins below `UNION_SIMILARITY` do not count.
        """
        n_systems = self.members.shape[1]
        coherent = np.r_[np.ones(n_systems, dtype=bool), self.similarity >= UNION_SIMILARITY]
        nodes = np.full(n_systems, -1)
        for node in np.flatnonzero(passes & coherent):
            if (nodes[self.members[node]] < 0).all():
                nodes[self.members[node]] = node
        return nodes


def system_tree(profiles: ArrayLike, shares: ArrayLike | None = None) -> SystemTree:
    """Join systems by average linkage on the similarity of their profiles.

    The similarity of two profiles is their concordance correlation, once both have unit length.
    Twins thus agree in what they prefer, in how strongly, and in their level against the baseline.

    Parameters
    ----------
    profiles : array of shape (systems, conditions)
    shares : array of shape (systems,), optional
        The size of each system, for the profiles of the joins. By default all are equal.

    Returns
    -------
    SystemTree
        Its `cut` gives each system's family of near-twins, or a coarser grouping.

    References
    ----------
    Lin (1989). A concordance correlation coefficient to evaluate reproducibility. Biometrics 45,
    255–268.

    Examples
    --------
    >>> system_tree([[1, 0, 0, 0], [0, 0, 1, 1], [1, 0.1, 0, 0]]).cut()
    array([3, 1, 3])
    """
    values, _ = comparable(profiles, profiles)
    count = len(values)
    distances = 1 - _concordance(unit_length(values))[np.triu_indices(count, 1)]
    joins = linkage(distances, "average") if count > 1 else np.empty((0, 4))
    children = joins[:, :2].astype(np.intp)
    members = np.eye(2 * count - 1, count, dtype=bool)
    for node, pair in enumerate(children, start=count):
        members[node] = members[pair].any(axis=0)
    sizes = np.full(count, 1 / count) if shares is None else np.asarray(shares, dtype=np.float64)
    weights = members * np.maximum(sizes, 1e-12)  # so that an empty system keeps its profile
    means = weights @ values / weights.sum(axis=1, keepdims=True)
    return SystemTree(children, 1 - joins[:, 2], members, members @ sizes, means)


def _concordance(profiles: Floats) -> Floats:
    """Twice the covariance of each pair, over their variances and squared difference of means."""
    means, covariance = profiles.mean(axis=1), np.atleast_2d(np.cov(profiles, bias=True))
    variances = covariance.diagonal()
    total = variances + variances[:, None] + np.square(means - means[:, None])
    concordance: Floats = np.divide(2 * covariance, total, out=np.ones_like(total), where=total > 0)
    return np.minimum(concordance, 1)
