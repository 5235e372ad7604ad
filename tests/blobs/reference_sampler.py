"""The sampler in plain NumPy. It uses the kernel's random numbers, in the kernel's order.

A move proposes changed copies of blobs, and `accept_edits` works out the posterior of both states.
"""

from math import comb, lgamma, log

import numpy as np
from scipy.special import ndtri, softmax

from boldscout.models.blobs.precision import local_precision
from boldscout.models.blobs.priors import CENTRE, LOG_SPREAD, LOG_WIDTH, SHAPE
from tests.blobs.reference import (
    Blob,
    are_separate,
    cell,
    log_density,
    log_normal,
    log_prior,
    log_rates,
    variances,
)


class ReferenceSampler:
    def __init__(
        self, likelihood, prior, birth_weights, attempts, generator, blobs=(), overlap=0.0
    ):
        self.likelihood, self.prior, self.attempts = likelihood, prior, attempts
        self.birth_weights, self.uniform = birth_weights, generator.random
        self.blobs, self.overlap = list(blobs), overlap
        self.n = len(prior.groups)
        self.free, self.varying = prior.deviation > 0, prior.components
        self.backgrounds = np.zeros(self.n)
        self.precision = local_precision(likelihood.weights)
        self.scores = self.score(self.blobs, range(self.n), overlap)

    def normal(self, size=None):
        return ndtri(self.uniform(size))

    def random_index(self, limit):
        return int(self.uniform() * limit)

    def jitter(self):
        return np.exp(1.5 * self.uniform() - 1)

    def accepts(self, log_ratio):
        return log(self.uniform()) < log_ratio

    def score(self, blobs, images, overlap):
        surface, density = self.likelihood.surface, self.likelihood.log_density
        means = (self.backgrounds[image] + surface(blobs, image, overlap) for image in images)
        return np.array([density(image, mean) for image, mean in zip(images, means, strict=True)])

    def accept_edits(self, changes, log_ratio, images=None, with_prior=True):
        """`changes` maps places in the list, or the place after its end, to proposed blobs."""
        blobs, touched = [*self.blobs, None], np.zeros(self.n, dtype=bool)
        for index, blob in changes.items():
            if not self.varying:
                blob.values[blob.present] = blob.mean
            if with_prior:
                log_ratio += log_prior(blob, self.prior) - log_prior(blobs[index], self.prior)
            touched |= blob.present | (blobs[index] or blob).present
            blobs[index] = blob
        blobs = list(filter(None, blobs))
        if not (log_ratio > -np.inf and are_separate(blobs, self.prior)):
            return
        images = np.flatnonzero(touched) if images is None else images
        scores = self.score(blobs, images, self.overlap)
        if self.accepts(log_ratio + (scores - self.scores[images]).sum()):
            for index in changes:
                if blobs[index].count == 0:
                    blobs[index] = blobs[-1]
                    blobs.pop()
            self.blobs, self.scores[images] = blobs, scores

    def sweep(self):
        for shared in (False, True):
            for _ in range(self.attempts[shared]):
                (self.birth if self.random_index(2) else self.death)(shared)
        for _ in range(self.attempts[2]):
            (self.split if self.random_index(2) else self.merge)()
        for index in range(1, len(self.blobs)):
            other = self.random_index(index + 1)
            self.blobs[index], self.blobs[other] = self.blobs[other], self.blobs[index]
        for index in range(len(self.blobs)):
            self.update_instances(index)
            self.shift(index)
            self.reshape(index)
            self.reshape(index)
            if self.varying:
                self.stretch(index)
                self.update_template(index)
            if (other := nearest(self.blobs, index)) is not None:
                for _ in range(1 + self.n // 16):
                    self.swap(index, other)
        if self.uniform() < 0.2:
            self.update_overlap()
            self.update_backgrounds()

    def predict(self, blob, image):
        within, between = variances(blob, self.prior)
        others = blob.present & (self.prior.groups == self.prior.groups[image])
        others[image] = False
        share = between / np.maximum(within + others.sum() * between, 1e-300)
        mean = blob.mean + share * (blob.values[others] - blob.mean).sum(axis=0)
        return mean, within * (1 + share), others.sum()

    def draw_instance(self, blob, image):
        value, variance, _ = self.predict(blob, image)
        value[self.varying] += np.sqrt(variance[self.varying]) * self.normal(len(self.varying))
        blob.values[image] = value

    def birth(self, shared):
        prior = self.prior
        if len(self.blobs) == prior.capacity:
            return
        source = self.n if shared else self.random_index(self.n)
        wanted = 1 + self.random_index(self.n) if shared else 1
        site = np.searchsorted(
            self.birth_weights[source], self.random_index(self.birth_weights[source, -1]), "right"
        )
        negative, *voxel = np.unravel_index(site, (2, *prior.support.shape))
        parameters, normal = prior.mean.copy(), self.free & np.isfinite(prior.deviation)
        parameters[normal] += prior.deviation[normal] * self.normal(normal.sum())
        for axis in reversed(self.likelihood.axes):
            parameters[1 + axis] = prior.spacing[axis] * (voxel[axis] + self.uniform() - 0.5)
        blob = Blob(parameters, 1.0 - 2 * negative, np.full((self.n, 4), np.nan))
        for image in range(self.n):
            if self.random_index(self.n - image) < wanted if shared else image == source:
                wanted -= 1
                self.draw_instance(blob, image)
        self.accept_edits({len(self.blobs): blob}, -self.log_birth(blob, shared))

    def death(self, shared):
        if self.blobs:
            blob = self.blobs[index := self.random_index(len(self.blobs))]
            if shared or blob.count == 1:
                self.accept_edits({index: emptied(blob)}, self.log_birth(blob, shared))

    def log_birth(self, blob, shared):
        birth_weights = self.birth_weights[self.n if shared else blob.present.argmax()]
        weights = (
            np.diff(birth_weights, prepend=0).reshape(2, *self.prior.support.shape)
            / birth_weights[-1]
        )
        appeal = weights[int(blob.sign < 0)][cell(blob, self.prior)] * 2 * self.prior.support.sum()
        patterns = self.n * (comb(self.n, blob.count) if shared else 1)
        return log_density(blob, self.prior) + log(appeal) - log(patterns)

    def draw_split_kind(self):
        """The parts' share of each value, their shrinkage, and which images share an allocation."""
        share, shrinkage = np.clip(0.25 + self.uniform(), 0.5, 1), np.zeros(14)
        shrinkage[0], shrinkage[LOG_WIDTH] = log(share), -max(0.6 * self.uniform() - 0.3, 0)
        units = (
            self.prior.groups
            if self.random_index(2) and self.prior.groups.any()
            else np.r_[: self.n]
        )
        return np.array([share, 1, 1, 1]), shrinkage * self.free, units

    def split_steps(self, parent):
        """The deviations of the parts' offsets: in parameters, and in instances."""
        steps = 0.5 * self.prior.deviation
        steps[CENTRE] = 0.6 * parent.widths
        return steps[self.free], np.sqrt(0.5 * sum(variances(parent, self.prior)))[self.varying]

    def split(self):
        if not 0 < (count := len(self.blobs)) < self.prior.capacity:
            return
        parent = self.blobs[index := self.random_index(count)]
        shares, shrinkage, units = self.draw_split_kind()
        first, second, urn = parent.copy(), parent.copy(), np.ones(3, dtype=int)
        for unit in dict.fromkeys(units[parent.present]):
            urn[
                allocation := np.searchsorted(urn.cumsum(), self.random_index(urn.sum()), "right")
            ] += 1
            if allocation < 2:
                (second, first)[allocation].values[units == unit] = np.nan
        if not (first.count and second.count):
            return
        (steps, parting), offset = self.split_steps(parent), np.zeros(14)
        offset[self.free] = 2 * steps * self.normal(len(steps)) / (first.count + second.count)
        first.parameters += shrinkage + second.count * offset
        second.parameters += shrinkage - first.count * offset
        for image in np.flatnonzero(first.present & second.present):
            offset = 0.5 * (first.mean - second.mean)
            offset[self.varying] += parting * self.normal(len(parting))
            first.values[image] = shares * parent.values[image] + offset
            second.values[image] = shares * parent.values[image] - offset
        if nearest([*self.blobs[:index], first, *self.blobs[index + 1 :], second], index) == count:
            log_ratio = log(count) + self.log_split(parent, first, second, shares, units)
            self.accept_edits({index: first, count: second}, log_ratio)

    def merge(self):
        if (count := len(self.blobs)) < 2:
            return
        if (other := nearest(self.blobs, index := self.random_index(count))) is None:
            return
        first, second = self.blobs[index], self.blobs[other]
        shares, shrinkage, units = self.draw_split_kind()
        values = np.where(first.present[:, np.newaxis], first.values, second.values)
        both = first.present & second.present
        values[both] = (first.values + second.values)[both] / (2 * shares)
        middle = np.average([first.parameters, second.parameters], 0, [first.count, second.count])
        parent = Blob(middle - shrinkage, first.sign, values)
        log_ratio = -log(count - 1) - self.log_split(parent, first, second, shares, units)
        self.accept_edits({index: parent, other: emptied(second)}, log_ratio)

    def log_split(self, parent, first, second, shares, units):
        """The Jacobian of a split over the density of proposing it."""
        allocations = np.unique(
            np.c_[units, first.present + 2 * second.present][parent.present], axis=0
        )
        if len(allocations) > len(set(allocations[:, 0])):
            return np.inf
        counts, (steps, parting) = np.bincount(allocations[:, 1]), self.split_steps(parent)
        proposal = log(2) + sum(lgamma(n + 1) for n in counts) - lgamma(len(allocations) + 3)
        proposal += log_normal((first.parameters - second.parameters)[self.free] / 2, steps**2)
        both = first.present & second.present
        offsets = (first.values - first.mean - second.values + second.mean)[both] / 2
        proposal += log_normal(offsets[:, self.varying], parting**2)
        return len(steps) * log(2) + both.sum() * np.log(2 * shares[self.varying]).sum() - proposal

    def height_information(self, blob):
        axes = self.likelihood.axes
        widths = (blob.widths / self.prior.spacing)[axes]
        roughness = 1 + 0.5 * np.sum(self.likelihood.coupling[axes] / widths**2)
        return np.prod(np.sqrt(np.pi) * widths) * roughness

    def precision_at(self, blob):
        return self.precision[:, *(cell(blob, self.prior) or (0, 0, 0))]

    def relative_error(self, blob):
        information = self.precision_at(blob) @ blob.present * self.height_information(blob)
        return (8 + information * blob.mean[0] ** 2) ** -0.5

    def update_instances(self, index):
        blob, patterns, varying = self.blobs[index], self.prior.log_patterns, self.varying
        rates = softmax(log_rates(blob.present, self.prior))
        rate = np.searchsorted(rates.cumsum(), self.uniform(), "right")
        for image, group in enumerate(self.prior.groups):
            blob = self.blobs[index].copy()
            others = self.predict(blob, image)[2]
            odds = patterns[group, others + 1, rate] - patterns[group, others, rate]
            if not blob.present[image]:
                self.draw_instance(blob, image)
                self.accept_edits({index: blob}, odds, [image], with_prior=False)
            elif blob.count > 1:
                blob.values[image] = np.nan
                self.accept_edits({index: blob}, -odds, [image], with_prior=False)
        information = (
            self.height_information(blob) * np.r_[1, 0.5 * (blob.mean[0] / blob.widths) ** 2]
        )
        for image in np.flatnonzero(self.blobs[index].present) if varying else ():
            blob = self.blobs[index].copy()
            mean, variance = (part[varying] for part in self.predict(blob, image)[:2])
            precision = information[varying] * self.precision_at(blob)[image] + 1 / variance
            old = blob.values[image, varying] - mean
            new = old + 1.4 * self.jitter() * self.normal(len(varying)) / np.sqrt(precision)
            blob.values[image, varying] = mean + new
            log_ratio = 0.5 * np.sum((old**2 - new**2) / variance)
            self.accept_edits({index: blob}, log_ratio, [image], with_prior=False)

    def shift(self, index):
        blob, axes = self.blobs[index].copy(), np.array(self.likelihood.axes)
        jitter = 2.4 * self.jitter() * blob.widths[axes]
        forward = jitter * self.relative_error(blob)
        step = forward * self.normal(len(axes))
        blob.parameters[1 + axes] += step
        blob.values[:, 1 + axes] += step
        backward = jitter * self.relative_error(blob)
        log_ratio = log_normal(step, backward**2) - log_normal(step, forward**2)
        self.accept_edits({index: blob}, log_ratio)

    def reshape(self, index):
        blob, step = self.blobs[index].copy(), np.zeros(14)
        moved = [0, *np.arange(14)[SHAPE][self.free[SHAPE]]]
        jitter = 1.4 * self.jitter()
        forward = jitter * self.relative_error(blob)
        step[moved] = drawn = forward * self.normal(len(moved))
        step[0] -= 0.5 * step[LOG_WIDTH].sum()
        blob.parameters += step
        blob.values[:, 0] *= np.exp(step[0])
        backward = jitter * self.relative_error(blob)
        log_ratio = log_normal(drawn, backward**2) - log_normal(drawn, forward**2)
        self.accept_edits({index: blob}, log_ratio + bool(self.varying) * blob.count * step[0])

    def stretch(self, index):
        blob, position = self.blobs[index].copy(), self.random_index(2)
        step = self.jitter() * self.normal()
        blob.parameters[LOG_SPREAD] += (
            step * self.free[LOG_SPREAD] * (np.r_[0, 0, 1, 1] == position)
        )
        moved = self.varying[1:] if position else [0]
        blob.values[:, moved] += np.expm1(step) * (blob.values - blob.mean)[:, moved]
        self.accept_edits({index: blob}, blob.count * len(moved) * step)

    def update_template(self, index):
        n_groups, current = len(self.prior.log_patterns), log_density(self.blobs[index], self.prior)
        for parameter in filter(self.free.__getitem__, (0, 1, 2, 3, 10, 11, 12, 13)):
            blob = self.blobs[index].copy()
            if parameter < 4:
                within, between = variances(blob, self.prior)
                steps = np.sqrt(within / blob.count + between / min(blob.count, n_groups))
                step = steps[parameter] / (1 if parameter else blob.mean[0])
            else:
                step = (2 + 2 * (n_groups if parameter % 2 else blob.count)) ** -0.5
            blob.parameters[parameter] += 2.4 * step * self.normal()
            blobs = [*self.blobs[:index], blob, *self.blobs[index + 1 :]]
            proposed = log_density(blob, self.prior) if are_separate(blobs, self.prior) else -np.inf
            if self.accepts(proposed - current):
                self.blobs[index], current = blob, proposed

    def swap(self, index, other):
        image = self.random_index(self.n)
        first, second = self.blobs[index].copy(), self.blobs[other].copy()
        first.values[image], second.values[image] = second.values[image], first.values[image].copy()
        if (first.present | second.present)[image] and first.count and second.count:
            self.accept_edits({index: first, other: second}, 0, [image])

    def update_overlap(self):
        overlap = self.overlap + 0.5 * np.exp(-5 * self.uniform()) * self.normal()
        if 0 <= overlap <= 1:
            scores = self.score(self.blobs, range(self.n), overlap)
            if self.accepts((scores - self.scores).sum()):
                self.overlap, self.scores = overlap, scores

    def update_backgrounds(self):
        likelihood = self.likelihood
        for image, values in enumerate(likelihood.values):
            surface = likelihood.surface(self.blobs, image, self.overlap)
            precision = likelihood.inner_product(image, 1, 1) + self.prior.background_deviation**-2
            mean = likelihood.inner_product(image, 1, values - surface) / precision
            self.backgrounds[image] = mean + self.normal() / np.sqrt(precision)
            self.scores[image] = likelihood.log_density(image, self.backgrounds[image] + surface)


def nearest(blobs, index):
    centre = blobs[index].parameters[CENTRE]
    others = [at for at, blob in enumerate(blobs) if at != index and blob.sign == blobs[index].sign]
    return min(
        others, key=lambda at: np.sum((blobs[at].parameters[CENTRE] - centre) ** 2), default=None
    )


def emptied(blob):
    return Blob(blob.parameters, blob.sign, np.full_like(blob.values, np.nan))
