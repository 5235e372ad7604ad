"""The von Mises-Fisher normaliser and concentration, in any number of dimensions.

I_ν(κ) overflows for large κ, and its scaled form underflows for large ν. All is therefore worked
out from F_ν(κ) = I_ν(κ) / κ^ν: in logarithms, by Debye's expansion at a high order, and from there
down by a recurrence that is stable in that direction.
"""

from libc.math cimport M_PI, exp, fabs, hypot, log

cdef double DEBYE_ORDER = 30
# Beyond this, float32 cannot tell a profile from its mean direction.
cdef double MOST_CONCENTRATION = 1e6


cdef struct Bessel:
    double log_scaled  # log F_ν(κ) - κ
    double ratio  # F_{ν+1}(κ) / F_ν(κ), which is the mean resultant length over κ


cdef double debye(double order, double x) noexcept nogil:
    cdef double root = hypot(order, x), p2 = (order / root) ** 2
    cdef double u1 = (3 - 5 * p2) / 24
    cdef double u2 = (81 + p2 * (-462 + p2 * 385)) / 1152
    cdef double u3 = (30375 + p2 * (-369603 + p2 * (765765 - p2 * 425425))) / 414720
    cdef double u4 = (
        4465125 + p2 * (-94121676 + p2 * (349922430 + p2 * (-446185740 + p2 * 185910725)))
    ) / 39813120
    cdef double series = 1 + (u1 + (u2 + (u3 + u4 / root) / root) / root) / root
    return (
        order * order / (root + x) - order * log(order + root)
        + 0.5 * log(series * series / (2 * M_PI * root))
    )


cdef Bessel bessel(double dimensions, double x) noexcept nogil:
    cdef double wanted = dimensions / 2 - 1, order = wanted, product = 1
    while order < DEBYE_ORDER:
        order += 1
    cdef double log_scaled = debye(order, x)
    cdef double ratio = exp(debye(order + 1, x) - log_scaled)
    while order > wanted:
        ratio = 1 / (2 * order + x * x * ratio)
        product *= ratio
        order -= 1
    return Bessel(log_scaled - log(product), ratio)


def normalise(
    const double[::1] dimensions,
    const double[:, ::1] concentrations,
    double[:, ::1] log_normalisers,
    double[:, ::1] ratios,
):
    """Evaluate log C_D(κ), and the mean resultant length A_D(κ) divided by κ.

    dimensions               in   (groups,)
    concentrations           in   (groups, components)
    log_normalisers, ratios  out  (groups, components)
    """
    cdef Py_ssize_t group, k
    cdef Bessel at
    with nogil:
        for group in range(concentrations.shape[0]):
            for k in range(concentrations.shape[1]):
                at = bessel(dimensions[group], concentrations[group, k])
                ratios[group, k] = at.ratio
                log_normalisers[group, k] = -(
                    dimensions[group] / 2 * log(2 * M_PI) + at.log_scaled + concentrations[group, k]
                )


def solve_concentration(
    const double[::1] dimensions,
    const double[:, ::1] scales,
    const double[:, ::1] counts,
    double resultant,
    double start,
):
    """Return the κ at which Σ count × scale × A_D(scale × κ) is `resultant`, by Newton's method.

    The sum is concave and rises with κ, so from below the root every step stays below it.

    dimensions      in  (groups,)
    scales, counts  in  (groups, components)
    """
    cdef Py_ssize_t group, k
    cdef double value, slope, x, ratio, weight, last = -1, kappa = start
    cdef int steps = 0
    with nogil:
        while steps < 100 and fabs(kappa - last) > 1e-6 * kappa:
            value = slope = 0
            for group in range(scales.shape[0]):
                for k in range(scales.shape[1]):
                    weight = counts[group, k] * scales[group, k] ** 2
                    if weight > 1e-12:
                        x = scales[group, k] * kappa
                        ratio = bessel(dimensions[group], x).ratio
                        value += weight * kappa * ratio
                        slope += weight * max(
                            1 - (x * ratio) ** 2 - (dimensions[group] - 1) * ratio, 1e-13
                        )
            last = kappa
            kappa = min(max(kappa + (resultant - value) / slope, kappa / 8), MOST_CONCENTRATION)
            steps += 1
    return kappa
