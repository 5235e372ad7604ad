"""One sweep of the sampler, and the moves that keep the number of blobs."""

from libc.math cimport INFINITY, M_PI, exp, log, sqrt

from boldscout.models.blobs._hierarchy cimport (
    CENTRE,
    LOG_HEIGHT,
    LOG_SPREAD,
    LOG_WIDTH,
    N_PARAMETERS,
    Blob,
    Instance,
    width,
)
from boldscout.models.blobs._jumps cimport Jumps

import numpy as np

MOVES = ("birth", "death", "split", "merge", "swap", "flip", "nudge", "shift", "reshape", "stretch")

cdef enum:
    BIRTH, DEATH, SPLIT, MERGE, SWAP, FLIP, NUDGE, SHIFT, RESHAPE, STRETCH, N_MOVES

# The share of sweeps that update the overlap and the backgrounds, which takes every voxel.
cdef double GLOBAL_UPDATE_RATE = 0.2
# Random-walk steps in posterior SDs: the optimum for one parameter, and that for a few at once.
cdef double BEST_STEP = 2.4, JOINT_STEP = 1.4
# About the precision of the prior on a log width, which bounds the steps of a faint blob.
cdef double PRIOR_INFORMATION = 8


cdef class Sampler(Jumps):
    """attempts: how many jumps a sweep tries of blobs in one image, of shared blobs, and of
    splits or merges.
    """

    cdef int attempts[3]
    cdef bint _warm_up
    cdef long long[:, ::1] _move_counts

    def __init__(self, likelihood, prior, birth_weights, attempts, generator):
        super().__init__(likelihood, prior, birth_weights, generator)
        self.attempts = list(attempts)
        self._move_counts = np.zeros((N_MOVES, 2), np.longlong)

    @property
    def move_counts(self):
        """(MOVES, 2): how often each was refused and accepted."""
        return np.array(self._move_counts)

    def sweep(self, int times=1, bint warm_up=False):
        """`warm_up`, for the start of a burn-in, takes bolder steps and adds no blob."""
        self._warm_up = warm_up
        with nogil:
            for _ in range(times):
                self._jump()
                self._update_blobs()
                if self.uniform() < GLOBAL_UPDATE_RATE:
                    self._update_overlap()
                    self._update_backgrounds()

    cdef void _count_move(self, int move, bint accepted) noexcept nogil:
        self._move_counts[move, accepted] += 1

    cdef void _jump(self) noexcept nogil:
        cdef int shared
        for shared in range(2):
            for _ in range(self.attempts[shared]):
                if not self._warm_up and self.random_index(2):
                    self._count_move(BIRTH, self.birth(shared))
                else:
                    self._count_move(DEATH, self.death(shared))
        for _ in range(self.attempts[2]):
            if not self._warm_up and self.random_index(2):
                self._count_move(SPLIT, self.split())
            else:
                self._count_move(MERGE, self.merge())

    cdef void _update_blobs(self) noexcept nogil:
        cdef int index, other
        # The jumps leave the blobs in an order that says something about them. A scan may not.
        for index in range(1, self.count):
            other = self.random_index(index + 1)
            self.blobs[index], self.blobs[other] = self.blobs[other], self.blobs[index]
        for index in range(self.count):
            self._update_instances(&self.blobs[index])
            self._count_move(SHIFT, self._shift(index))
            for _ in range(2):  # The shape has the most dimensions, and mixes last.
                self._count_move(RESHAPE, self._reshape(index))
            if self.prior.random_effects:
                self._count_move(STRETCH, self._stretch(index))
                self._update_template(&self.blobs[index])
            other = self.nearest(index)
            for _ in range(1 + self.n_images // 16 if other >= 0 else 0):
                self._count_move(SWAP, self._swap(index, other))

    cdef double _jitter(self) noexcept nogil:
        """A random factor for a step, whose best size is known only roughly."""
        return exp((4 if self._warm_up else 1.5) * self.uniform() - 1)

    cdef double _height_information(self, const Blob *blob) noexcept nogil:
        """What an image of unit noise tells about the height of an instance (its information)."""
        cdef double volume = 1, roughness = 1, inverse
        cdef int axis
        for axis in range(self.likelihood.first_axis, 3):
            inverse = blob.ellipsoid.inverse_width[axis]
            volume *= sqrt(M_PI) / inverse
            roughness += 0.5 * self.likelihood.lattice.coupling[axis] * inverse * inverse
        return volume * roughness

    cdef double _relative_error(self, const Blob *blob) noexcept nogil:
        """About the relative error of a blob's height, from all images that have it."""
        cdef Py_ssize_t cell = max(self.prior.cell(blob), 0)
        cdef double precision = 0
        cdef int image
        for image in range(self.n_images):
            precision += blob.instances[image].present * self.likelihood.precision[image, cell]
        return 1 / sqrt(
            PRIOR_INFORMATION + precision * self._height_information(blob) * blob.mean[0] ** 2
        )

    cdef void _update_instances(self, Blob *blob) noexcept nogil:
        """In each image, try to add or remove the blob, and then to move it."""
        cdef double[4] mean, variance, information
        cdef const double[:, :, ::1] patterns = self.prior.log_patterns
        cdef int rate = self.prior.draw_rate(blob, self.uniform())
        cdef int image, axis, group, others
        cdef double log_odds
        cdef Instance proposal
        information[0] = self._height_information(blob)
        for axis in range(3):
            information[1 + axis] = 0.5 * information[0] * (blob.mean[0] / width(blob, axis)) ** 2
        for image in range(self.n_images):
            group = self.prior.groups[image]
            others = self.prior.predict(blob, image, mean, variance)
            log_odds = patterns[group, others + 1, rate] - patterns[group, others, rate]
            if not blob.instances[image].present:
                self.draw_instance(mean, variance, &proposal)
                self._count_move(FLIP, self.accept_instance(blob, image, &proposal, log_odds))
                continue
            if blob.count > 1:
                proposal = blob.instances[image]
                proposal.present = False
                self._count_move(FLIP, self.accept_instance(blob, image, &proposal, -log_odds))
        for image in range(self.n_images if self.prior.random_effects else 0):
            if blob.instances[image].present:
                self._count_move(NUDGE, self._nudge(blob, image, information))

    cdef bint _nudge(self, Blob *blob, int image, const double *information) noexcept nogil:
        cdef Instance proposal = blob.instances[image]
        cdef double[4] mean, variance
        cdef double scale = JOINT_STEP * self._jitter(), log_ratio = 0, old, new, precision
        cdef Py_ssize_t cell = self.prior.cell(blob)
        cdef int index, component
        self.prior.predict(blob, image, mean, variance)
        for index in range(self.prior.n_components):
            component = self.prior.components[index]
            precision = information[component] * self.likelihood.precision[image, cell]
            old = proposal.value[component] - mean[component]
            new = old + scale * self.normal() / sqrt(precision + 1 / variance[component])
            proposal.value[component] = mean[component] + new
            log_ratio += 0.5 * (old * old - new * new) / variance[component]
        return self.accept_instance(blob, image, &proposal, log_ratio)

    cdef bint _shift(self, int index) noexcept nogil:
        """Move a template together with its instances."""
        cdef Blob *blob = self.edit(index)
        cdef double error = self._relative_error(blob), scale = BEST_STEP * self._jitter() * error
        cdef double draw, step, squares = 0
        cdef int axis, image
        for axis in range(self.likelihood.first_axis, 3):
            draw = self.normal()
            squares += draw * draw
            step = scale * width(blob, axis) * draw
            blob.parameters[CENTRE + axis] += step
            for image in range(self.n_images):
                blob.instances[image].value[1 + axis] += step
        cdef int dimensions = 3 - self.likelihood.first_axis
        return self.accept_edits(_hastings(error / self._relative_error(blob), squares, dimensions))

    cdef bint _reshape(self, int index) noexcept nogil:
        """Change height, widths and shears. A wider blob is made lower, as the data will ask."""
        cdef Blob *blob = self.edit(index)
        cdef double jitter = JOINT_STEP * self._jitter()
        cdef double relative_error = self._relative_error(blob)
        cdef double draw = self.normal(), rise = jitter * relative_error * draw
        cdef double squares = draw * draw
        cdef int parameter, image, dimensions = 1
        for parameter in range(LOG_WIDTH, LOG_SPREAD):
            if self.prior.is_free(parameter):
                draw = self.normal()
                squares += draw * draw
                dimensions += 1
                blob.parameters[parameter] += jitter * relative_error * draw
                if parameter < LOG_WIDTH + 3:
                    rise -= 0.5 * jitter * relative_error * draw
        blob.parameters[LOG_HEIGHT] += rise
        cdef double factor = exp(rise)
        for image in range(self.n_images):
            blob.instances[image].value[0] *= factor
        self.refresh(blob)
        cdef double ratio = relative_error / self._relative_error(blob)
        cdef double log_ratio = _hastings(ratio, squares, dimensions)
        return self.accept_edits(log_ratio + self.prior.random_effects * blob.count * rise)

    cdef bint _stretch(self, int index) noexcept nogil:
        """Scale the spread of height or of position together with the instances' deviations."""
        cdef Blob *blob = self.edit(index)
        cdef int position = self.random_index(2), level, image, component
        cdef double step = self._jitter() * self.normal(), factor = exp(step)
        cdef double *value
        for level in range(2):
            if self.prior.is_free(LOG_SPREAD + 2 * position + level):
                blob.parameters[LOG_SPREAD + 2 * position + level] += step
        for image in range(self.n_images):
            value = blob.instances[image].value
            for component in range(position, 4 if position else 1):
                value[component] += (factor - 1) * (value[component] - blob.mean[component])
        cdef int dimensions = self.prior.n_components - 1 if position else 1
        return self.accept_edits(blob.count * dimensions * step)

    cdef void _update_template(self, Blob *blob) noexcept nogil:
        """Height, centre and spreads given the instances, which spares the likelihood."""
        cdef double current = self.prior.log_density(blob), proposed, previous, step
        cdef int parameter
        for parameter in range(N_PARAMETERS):
            if LOG_WIDTH <= parameter < LOG_SPREAD or not self.prior.is_free(parameter):
                continue
            if parameter < LOG_WIDTH:
                step = sqrt(
                    blob.within[parameter] / blob.count
                    + blob.between[parameter] / min(blob.count, self.prior.n_groups)
                ) / (blob.mean[0] if parameter == LOG_HEIGHT else 1)
            else:
                step = 1 / sqrt(2 + 2 * (self.prior.n_groups if parameter % 2 else blob.count))
            previous = blob.parameters[parameter]
            blob.parameters[parameter] += BEST_STEP * step * self.normal()
            self.prior.derive(blob)
            proposed = self.prior.log_density(blob)
            if CENTRE <= parameter < LOG_WIDTH and not self.is_separate(blob):
                proposed = -INFINITY
            if self.accepts(proposed - current):
                current = proposed
            else:
                blob.parameters[parameter] = previous
                self.prior.derive(blob)

    cdef bint _swap(self, int index, int other) noexcept nogil:
        """Exchange the labels of two neighbouring blobs in one image."""
        cdef int image = self.random_index(self.n_images)
        cdef Instance first = self.blobs[index].instances[image]
        cdef Instance second = self.blobs[other].instances[image]
        cdef int given = first.present - second.present
        if not (first.present or second.present):
            return False
        if self.blobs[index].count == given or self.blobs[other].count == -given:
            return False
        self.edit(index).instances[image] = second
        self.edit(other).instances[image] = first
        return self.accept_edits(0)

    cdef void _update_overlap(self) noexcept nogil:
        cdef float previous = self.likelihood.lattice.overlap
        cdef double proposal = previous + 0.5 * exp(-5 * self.uniform()) * self.normal(), gain = 0
        cdef int image
        if not 0 <= proposal <= 1:
            return
        self.likelihood.lattice.overlap = proposal
        for image in range(self.n_images):
            gain += self.propose_surface(image, self.likelihood.whole)
        if self.accepts(gain):
            for image in range(self.n_images):
                self.likelihood.accept(image)
        else:
            self.likelihood.lattice.overlap = previous

    cdef void _update_backgrounds(self) noexcept nogil:
        cdef double precision, weighted_sum
        cdef int image
        for image in range(self.n_images):
            precision = self.likelihood.background_precision[image]
            weighted_sum = self.likelihood.background_score(image)
            weighted_sum += precision * self.likelihood.images[image].background
            precision += 1 / self.prior.background_variance
            self.likelihood.images[image].background = (
                weighted_sum / precision + self.normal() / sqrt(precision)
            )


cdef inline double _hastings(double ratio, double squares, int dimensions) noexcept nogil:
    """The log Hastings ratio of a normal step whose SD is `ratio` times that of the step back.

    `squares` is the sum of the squares of its standard normal draws.
    """
    return dimensions * log(ratio) - 0.5 * squares * (ratio * ratio - 1)
