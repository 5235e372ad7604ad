"""One sweep of the sampler, and the moves that keep the number of blobs."""

from libc.math cimport M_PI, exp, log, sqrt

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


cdef class Sampler(Jumps):
    """attempts: how many jumps a sweep tries of blobs in one image, of shared blobs, and of
    splits or merges.
    """

    cdef int attempts[3]
    cdef bint _settling
    cdef long long[:, ::1] _tally

    def __init__(self, canvas, prior, sites, attempts, generator):
        super().__init__(canvas, prior, sites, generator)
        self.attempts = list(attempts)
        self._tally = np.zeros((N_MOVES, 2), np.longlong)

    @property
    def tally(self):
        """(MOVES, 2): how often each was refused and accepted."""
        return np.array(self._tally)

    def sweep(self, int times=1, bint settling=False):
        """`settling`, for the start of a burn-in, takes bolder steps and adds no blob."""
        self._settling = settling
        with nogil:
            for _ in range(times):
                self._jump()
                self._update_blobs()
                self._update_overlap()
                self._update_backgrounds()

    cdef void _note(self, int move, bint accepted) noexcept nogil:
        self._tally[move, accepted] += 1

    cdef void _jump(self) noexcept nogil:
        cdef int shared
        for shared in range(2):
            for _ in range(self.attempts[shared]):
                if not self._settling and self.below(2):
                    self._note(BIRTH, self.birth(shared))
                else:
                    self._note(DEATH, self.death(shared))
        for _ in range(self.attempts[2]):
            if not self._settling and self.below(2):
                self._note(SPLIT, self.split())
            else:
                self._note(MERGE, self.merge())

    cdef void _update_blobs(self) noexcept nogil:
        cdef int index, other
        # The jumps leave the blobs in an order that says something about them. A scan may not.
        for index in range(1, self.count):
            other = self.below(index + 1)
            self.blobs[index], self.blobs[other] = self.blobs[other], self.blobs[index]
        for index in range(self.count):
            self._update_instances(&self.blobs[index])
            self._note(SHIFT, self._shift(index))
            for _ in range(2):  # The shape has the most dimensions, and mixes last.
                self._note(RESHAPE, self._reshape(index))
            if self.prior.random_effects:
                self._note(STRETCH, self._stretch(index))
                self._update_template(&self.blobs[index])
            other = self.nearest(index)
            for _ in range(1 + self.n_images // 16 if other >= 0 else 0):
                self._note(SWAP, self._swap(index, other))

    cdef double _jitter(self) noexcept nogil:
        """A random factor for a step, whose best size is known only roughly."""
        return exp((4 if self._settling else 1.5) * self.uniform() - 1)

    cdef double _footprint(self, const Blob *blob) noexcept nogil:
        """What an image of unit noise tells about the height of an instance (its information)."""
        cdef double volume = 1, roughness = 1, inverse
        cdef int axis
        for axis in range(self.canvas.first_axis, 3):
            inverse = blob.outline.inverse_width[axis]
            volume *= sqrt(M_PI) / inverse
            roughness += 0.5 * self.canvas.lattice.coupling[axis] * inverse * inverse
        return volume * roughness

    cdef double _resolution(self, const Blob *blob) noexcept nogil:
        """About the relative error of a blob's height, from all images that have it."""
        cdef double precision = 0
        cdef int image
        for image in range(self.n_images):
            precision += blob.instances[image].present * self.canvas.precision[image]
        return 1 / sqrt(8 + precision * self._footprint(blob) * blob.mean[0] ** 2)

    cdef void _update_instances(self, Blob *blob) noexcept nogil:
        """In each image, try to add or remove the blob, and then to move it."""
        cdef double[4] mean, variance, information
        cdef const double[:, :, ::1] patterns = self.prior.log_patterns
        cdef int rate = self.prior.draw_rate(blob, self.uniform())
        cdef int image, axis, group, others
        cdef double log_odds
        cdef Instance proposal
        information[0] = self._footprint(blob)
        for axis in range(3):
            information[1 + axis] = 0.5 * information[0] * (blob.mean[0] / width(blob, axis)) ** 2
        for image in range(self.n_images):
            group = self.prior.groups[image]
            others = self.prior.predict(blob, image, mean, variance)
            log_odds = patterns[group, others + 1, rate] - patterns[group, others, rate]
            if not blob.instances[image].present:
                self.draw_instance(mean, variance, &proposal)
                self._note(FLIP, self.judge_instance(blob, image, &proposal, log_odds))
                continue
            if blob.count > 1:
                proposal = blob.instances[image]
                proposal.present = False
                self._note(FLIP, self.judge_instance(blob, image, &proposal, -log_odds))
        for image in range(self.n_images if self.prior.random_effects else 0):
            if blob.instances[image].present:
                self._note(NUDGE, self._nudge(blob, image, information))

    cdef bint _nudge(self, Blob *blob, int image, const double *information) noexcept nogil:
        cdef Instance proposal = blob.instances[image]
        cdef double[4] mean, variance
        cdef double scale = 1.4 * self._jitter(), log_ratio = 0, old, new, precision
        cdef int index, component
        self.prior.predict(blob, image, mean, variance)
        for index in range(self.prior.n_components):
            component = self.prior.components[index]
            precision = information[component] * self.canvas.precision[image]
            old = proposal.value[component] - mean[component]
            new = old + scale * self.normal() / sqrt(precision + 1 / variance[component])
            proposal.value[component] = mean[component] + new
            log_ratio += 0.5 * (old * old - new * new) / variance[component]
        return self.judge_instance(blob, image, &proposal, log_ratio)

    cdef bint _shift(self, int index) noexcept nogil:
        """Move a template together with its instances."""
        cdef Blob *blob = self.edit(index)
        cdef double step, scale = 2.4 * self._jitter() * self._resolution(blob)
        cdef int axis, image
        for axis in range(self.canvas.first_axis, 3):
            step = scale * width(blob, axis) * self.normal()
            blob.parameters[CENTRE + axis] += step
            for image in range(self.n_images):
                blob.instances[image].value[1 + axis] += step
        return self.judge(0)

    cdef bint _reshape(self, int index) noexcept nogil:
        """Change height, widths and shears. A wider blob is made lower, as the data will ask."""
        cdef Blob *blob = self.edit(index)
        cdef double jitter = 1.4 * self._jitter(), resolution = self._resolution(blob)
        cdef double draw = self.normal(), rise = jitter * resolution * draw, squares = draw * draw
        cdef int parameter, image, dimensions = 1
        for parameter in range(LOG_WIDTH, LOG_SPREAD):
            if self.prior.is_free(parameter):
                draw = self.normal()
                squares += draw * draw
                dimensions += 1
                blob.parameters[parameter] += jitter * resolution * draw
                if parameter < LOG_WIDTH + 3:
                    rise -= 0.5 * jitter * resolution * draw
        blob.parameters[LOG_HEIGHT] += rise
        cdef double factor = exp(rise)
        for image in range(self.n_images):
            blob.instances[image].value[0] *= factor
        self.settle(blob)
        # The step back has a size of its own.
        cdef double ratio = resolution / self._resolution(blob)
        cdef double log_ratio = dimensions * log(ratio) - 0.5 * squares * (ratio * ratio - 1)
        return self.judge(log_ratio + self.prior.random_effects * blob.count * rise)

    cdef bint _stretch(self, int index) noexcept nogil:
        """Scale the spread of height or of position together with the instances' deviations."""
        cdef Blob *blob = self.edit(index)
        cdef int position = self.below(2), level, image, component
        cdef double step = 0.5 * self._jitter() * self.normal(), factor = exp(step)
        cdef double *value
        for level in range(2):
            if self.prior.is_free(LOG_SPREAD + 2 * position + level):
                blob.parameters[LOG_SPREAD + 2 * position + level] += step
        for image in range(self.n_images):
            value = blob.instances[image].value
            for component in range(position, 4 if position else 1):
                value[component] += (factor - 1) * (value[component] - blob.mean[component])
        return self.judge(blob.count * step * (self.prior.n_components - 1 if position else 1))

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
            blob.parameters[parameter] += 2.4 * step * self.normal()
            self.prior.derive(blob)
            proposed = self.prior.log_density(blob)
            if self.accepts(proposed - current):
                current = proposed
            else:
                blob.parameters[parameter] = previous
                self.prior.derive(blob)

    cdef bint _swap(self, int index, int other) noexcept nogil:
        """Exchange the labels of two neighbouring blobs in one image."""
        cdef int image = self.below(self.n_images)
        cdef Instance mine = self.blobs[index].instances[image]
        cdef Instance theirs = self.blobs[other].instances[image]
        cdef int given = mine.present - theirs.present
        if not (mine.present or theirs.present):
            return False
        if self.blobs[index].count == given or self.blobs[other].count == -given:
            return False
        self.edit(index).instances[image] = theirs
        self.edit(other).instances[image] = mine
        return self.judge(0)

    cdef void _update_overlap(self) noexcept nogil:
        cdef float previous = self.canvas.lattice.overlap
        cdef double proposal = previous + 0.5 * exp(-5 * self.uniform()) * self.normal(), gain = 0
        cdef int image
        if not 0 <= proposal <= 1:
            return
        self.canvas.lattice.overlap = proposal
        for image in range(self.n_images):
            gain += self.redraw(image, self.canvas.whole)
        if self.accepts(gain):
            for image in range(self.n_images):
                self.canvas.keep(image)
        else:
            self.canvas.lattice.overlap = previous

    cdef void _update_backgrounds(self) noexcept nogil:
        cdef double precision, pull
        cdef int image
        for image in range(self.n_images):
            precision = self.canvas.background_precision[image]
            pull = self.canvas.background_score(image)
            pull += precision * self.canvas.images[image].background
            precision += 1 / self.prior.background_variance
            self.canvas.images[image].background = (
                pull / precision + self.normal() / sqrt(precision)
            )
