"""Trilinear interpolation of one volume, with its slopes."""

from cython cimport floating


def sample(
    const floating[:, :, :] data,
    const double[:, ::1] matrix,
    const double[:, ::1] points,
    bint fades,
    double[::1] values,
    double[:, ::1] slopes=None,
):
    """values[p] = data at the indices matrix @ (points[p], 1), and slopes[p] along each axis.

    Beyond the edge, the values fall to zero within a voxel if `fades`, or else carry on unchanged.
    """
    cdef Py_ssize_t point, axis, cell, last, y, z
    cdef Py_ssize_t low[3]
    cdef Py_ssize_t high[3]
    cdef double fraction[3]
    cdef double inside[3]
    cdef double face[2][2]
    cdef double rise[2][2]
    cdef double wanted, position, gain, near, far
    cdef bint with_slopes = slopes is not None
    with nogil:
        for point in range(points.shape[0]):
            gain = 1
            for axis in range(3):
                last = data.shape[axis] - 1
                wanted = (
                    matrix[axis, 0] * points[point, 0] + matrix[axis, 1] * points[point, 1]
                    + matrix[axis, 2] * points[point, 2] + matrix[axis, 3]
                )
                # In this order, a position that is not a number becomes 0.
                position = wanted if wanted > 0 else 0
                position = position if position < last else last
                inside[axis] = position == wanted
                if fades and position != wanted:
                    near = 1 - abs(wanted - position)
                    gain *= near if near > 0 else 0
                cell = min(<Py_ssize_t>position, max(last - 1, 0))
                low[axis], high[axis], fraction[axis] = cell, min(cell + 1, last), position - cell
            for y in range(2):
                for z in range(2):
                    near = data[low[0], high[1] if y else low[1], high[2] if z else low[2]]
                    far = data[high[0], high[1] if y else low[1], high[2] if z else low[2]]
                    face[y][z], rise[y][z] = _blend(near, far, fraction[0]), far - near
            near = _blend(face[0][0], face[1][0], fraction[1])
            far = _blend(face[0][1], face[1][1], fraction[1])
            values[point] = gain * _blend(near, far, fraction[2]) if gain else 0
            if with_slopes:
                slopes[point, 0] = inside[0] * _blend(
                    _blend(rise[0][0], rise[1][0], fraction[1]),
                    _blend(rise[0][1], rise[1][1], fraction[1]),
                    fraction[2],
                )
                slopes[point, 1] = inside[1] * _blend(
                    face[1][0] - face[0][0], face[1][1] - face[0][1], fraction[2]
                )
                slopes[point, 2] = inside[2] * (far - near)


cdef inline double _blend(double first, double second, double fraction) noexcept nogil:
    return first + fraction * (second - first)
