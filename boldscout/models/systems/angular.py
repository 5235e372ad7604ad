"""The graded model's score, with a voxel's amplitude and noise level integrated out.

A whitened voxel is y = (a u + ε) / r in n dimensions, with ε standard normal, r of any scale, and
ν a² a χ² with ν degrees of freedom. Against a uniform direction, its direction x then has the log
density

    f(c) − ν/2 log(1 + |u|²/ν),    c = x·u / √(|u|² + ν),
    f(c) = log ∫ exp((ν − n) t / 2) (cosh t − c)^(−(n + ν)/2) dt,  less its value at c = 0.

The slope of f gives every moment that an update needs:

    E[r a] = f′ / √(|u|² + ν),    E[a²] = (ν + c f′) / (|u|² + ν),    E[r²] = n + c f′.
"""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from boldscout.arrays import Floats
from boldscout.models.systems._graded import table_gaps

#: ν. Amplitudes, in units of the voxel's noise, then spread by about 40% around their mean.
AMPLITUDE_DOF = 4.0


@cache
def score_table(n_dimensions: int) -> Floats:
    """f and f′ on the segments that the kernel looks up."""
    gaps = table_gaps()
    knots = np.concatenate([np.geomspace(gaps[0], 0.2, 60), np.linspace(0.22, gaps[-1], 90)])
    score = CubicSpline(np.log(knots), _integral(knots, n_dimensions))
    values = score(np.log(gaps)) - score(0.0)
    return np.column_stack([values[:-1], -np.diff(values) / np.diff(gaps)]).astype(np.float32)


def _integral(gaps: Floats, n_dimensions: int) -> Floats:
    # The grid is fine near t = 0, where the integrand narrows to a spike as c nears 1.
    grid = np.linspace(-13.5, 13.5, 901)
    t = 1e-4 * np.sinh(grid)
    distance = 2 * np.sinh(t / 2) ** 2 + gaps[:, None]
    logs = (AMPLITUDE_DOF - n_dimensions) * t - (AMPLITUDE_DOF + n_dimensions) * np.log(distance)
    total: Floats = logsumexp(logs / 2 + np.log(np.cosh(grid)), axis=1)
    return total
