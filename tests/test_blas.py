"""What is computed outside a step must not depend on how many threads BLAS has just then."""

import numpy as np
from threadpoolctl import threadpool_limits

from boldscout.glm.hrf import hrf_basis


def test_the_cached_hrf_basis_is_the_same_whoever_asks_first():
    bases = []
    for n_threads in (1, 2):
        hrf_basis.cache_clear()
        with threadpool_limits(n_threads):
            bases.append(hrf_basis("learned"))
    np.testing.assert_array_equal(bases[0].functions, bases[1].functions)
    np.testing.assert_array_equal(bases[0].prior_precision, bases[1].prior_precision)
