"""The paper's model and sampler in plain NumPy, with the kernel's random numbers in its order."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, ndtri, softmax

from boldscout.models.blobs.published.model import State, Voxels, are_allowed, covariances_of


@dataclass(eq=False)
class Table:
    node: int
    component: int
    parent: "Table | None"
    size: int = 0


def log_normal(deviation, variance):
    return -0.5 * (deviation**2 / variance + np.log(2 * np.pi * variance))


class Franchise:
    """Eq. 8, 13 and 14, and draws from the prior of Section II-A and Eq. 16."""

    def __init__(self, prior, state, generator):
        self.prior, self.uniform, self.candidate = prior, generator.random, None
        self.parents, self.depths = prior.parents, prior.depths
        self.means, self.spreads = state.means.copy(), state.spreads.copy()
        self.shapes, self.noise = state.shapes.copy(), state.noise.copy()
        self.concentrations = state.concentrations.copy()
        self.axes = np.arange(prior.first_axis, 3)
        self.free_shape = [1, 2, 5] if prior.first_axis else [0, 1, 2, 3, 4, 5]
        self.tables = defaultdict(list)  # by node and component, the newest first
        self.customers = np.zeros((len(self.parents), prior.capacity), dtype=int)
        listed = [Table(node, component, None) for node, component, _ in state.tables.tolist()]
        self.seats = [listed[seat] for seat in state.seats]
        for table, parent in zip(listed, state.tables[:, 2], strict=True):
            self.tables[table.node, table.component].insert(0, table)
            if parent >= 0:
                table.parent = listed[parent]
                self.add(table.parent, 1)
        for table in [listed[0], *self.seats]:  # the background's fixed customer, and the voxels
            self.add(table, 1)

    def export(self):
        listed = [*self.tables[0, 0]]
        listed += [
            table for key, tables in self.tables.items() if key != (0, 0) for table in tables
        ]
        numbers = {table: number for number, table in enumerate(listed)} | {None: -1}
        tables = np.array(
            [(table.node, table.component, numbers[table.parent]) for table in listed]
        )
        seats = np.array([numbers[table] for table in self.seats])
        parameters = self.means, self.spreads, self.shapes, self.noise, self.concentrations
        return State(tables, seats, *parameters)

    def normal(self, size=None):
        return ndtri(self.uniform(size))

    def choose(self, weights):
        return int(np.searchsorted(np.cumsum(weights), self.uniform() * np.sum(weights), "right"))

    def add(self, table, count):
        table.size += count
        self.customers[table.node, table.component] += count

    def base(self, node):
        """For each component, the weight of a new table that has it."""
        new = np.arange(self.prior.capacity) == self.candidate
        measure = self.predictive(self.parents[node]) if node else new
        return self.concentrations[self.depths[node]] * measure

    def predictive(self, node):
        total = self.customers[node].sum() + self.concentrations[self.depths[node]]
        return (self.customers[node] + self.base(node)) / total

    def seat(self, node, component):
        tables, chosen = self.tables[node, component], 0
        if tables and node:
            chosen = self.choose([*(table.size for table in tables), self.base(node)[component]])
        if chosen == len(tables):
            parent = self.seat(self.parents[node], component) if node else None
            tables.insert(chosen := 0, Table(node, component, parent))
        self.add(tables[chosen], 1)
        if not node and component == self.candidate:
            self.draw_candidate()
        return tables[chosen]

    def unseat(self, table):
        self.add(table, -1)
        if table.size == 0:
            self.tables[table.node, table.component].remove(table)
            if table.parent:
                self.unseat(table.parent)
            else:
                self.candidate = table.component

    def relabel(self, table, component):
        self.add(table, -(size := table.size))
        self.tables[table.node, table.component].remove(table)
        table.component = component
        self.tables[table.node, component].insert(0, table)
        self.add(table, size)

    def quantities(self, component):
        return [0, *(1 + self.axes)] if component else [0]

    def spread_scale(self, component, node, quantity):
        return self.prior.spread_scales[self.depths[node], min(quantity, 1) if component else 2]

    def draw_shape(self, component, node):
        for entry in self.free_shape:
            self.shapes[component, node, entry] = (
                abs(self.prior.width_scale * self.normal()) if entry < 3 else self.uniform() - 0.5
            )
        if not are_allowed(self.shapes[component, node]):
            self.draw_shape(component, node)

    def draw_unused(self, component):
        for node, parent in enumerate(self.parents if self.prior.random_effects else ()):
            if self.customers[node, component]:
                continue
            for quantity in self.quantities(component):
                if node:
                    deviation = np.sqrt(self.spreads[component, parent, quantity]) * self.normal()
                    mean = self.means[component, parent, quantity]
                    self.means[component, node, quantity] = mean + deviation
                if node < self.prior.first_image:
                    scale = self.spread_scale(component, node, quantity)
                    self.spreads[component, node, quantity] = abs(scale * self.normal())
            if node >= self.prior.first_image and component:
                self.draw_shape(component, node)

    def draw_candidate(self):
        self.candidate = new = int(np.flatnonzero(self.customers[0] == 0)[0])
        cells = np.argwhere(self.prior.support)
        cell = cells[int(self.uniform() * len(cells))]
        self.means[new, 0, 0] = self.prior.max_height * self.uniform()
        self.means[new, 0, 1 + self.axes] = cell[self.axes] + self.uniform(len(self.axes)) - 0.5
        if self.prior.random_effects:
            self.draw_unused(new)
        else:
            self.draw_shape(new, 0)


class ReferenceGibbs(Franchise):
    def __init__(self, voxels, prior, state, generator):
        super().__init__(prior, state, generator)
        self.rows = voxels.rows.astype(float)
        self.nodes = prior.first_image + np.searchsorted(
            voxels.starts[1:], np.r_[: len(self.rows)], "right"
        )

    def owner(self, node):
        return node * self.prior.random_effects

    def accepts(self, log_ratio):
        return np.log(self.uniform()) < log_ratio

    def experts(self, rows, components, owner):
        """(components, voxels) each: the surface over its height (Eq. 2), and log p(x | expert)."""
        covariances = covariances_of(self.shapes[components, owner])
        offsets = rows[:, :3] - self.means[components, owner, np.newaxis, 1:]
        distances = np.sum(offsets @ np.linalg.inv(covariances) * offsets, axis=2)
        constants = np.linalg.slogdet(covariances)[1] + len(self.axes) * np.log(2 * np.pi)
        is_bump = np.reshape(components, (-1, 1)) > 0
        gates = np.where(is_bump, -0.5 * (distances + constants[:, np.newaxis]), rows[:, 4])
        return np.exp(-distances * is_bump), gates

    def log_densities(self, rows, components, owner):
        """Eq. 4: for each component, log p(x, y) of these voxels."""
        surfaces, gates = self.experts(rows, components, owner)
        residuals = rows[:, 3] - self.means[components, owner, :1] * surfaces
        variances = self.noise[np.minimum(components, 1), np.newaxis]
        return np.sum(gates + log_normal(residuals, variances), axis=1)

    def draw_label(self, rows, node, weights):
        live = np.flatnonzero(weights)
        logs = np.log(weights[live]) + self.log_densities(rows, live, self.owner(node))
        return int(live[self.choose(softmax(logs))])

    def sweep(self):
        self.draw_candidate()
        for voxel, node in enumerate(self.nodes):  # Eq. 9, 17 and 19
            self.unseat(self.seats[voxel])
            label = self.draw_label(self.rows[[voxel]], node, self.predictive(node))
            self.seats[voxel] = self.seat(node, label)
        members = defaultdict(list)
        for voxel, table in enumerate(self.seats):
            members[table].append(voxel)
        for table, voxels in members.items() if self.prior.first_image else ():  # Eq. 18 and 20
            self.unseat(table.parent)
            parent = self.parents[table.node]
            self.relabel(
                table, self.draw_label(self.rows[voxels], table.node, self.predictive(parent))
            )
            table.parent = self.seat(parent, table.component)
        for node in np.unique(self.nodes) if self.prior.random_effects else ():
            self.swap(node)
        labels, owners = np.array([table.component for table in self.seats]), self.owner(self.nodes)
        for component in np.flatnonzero(self.customers[0]):
            for node in np.unique(self.owner(np.flatnonzero(self.customers[:, component])))[::-1]:
                if self.prior.random_effects and node < self.prior.first_image:
                    self.update_from_children(component, node)
                else:
                    rows = self.rows[(labels == component) & (owners == node)]
                    self.update_from_voxels(component, node, rows)
            self.draw_unused(component)
        self.update_noise(labels, owners)
        for depth in range(len(self.concentrations)):
            self.update_concentration(depth)

    def log_prior_of_mean(self, component, node, mean):
        if node == 0:
            cell = np.floor(mean[1:] + 0.5).astype(int)
            inside = ((cell >= 0) & (cell < self.prior.support.shape)).all()
            allowed = inside and self.prior.support[*cell] and 0 < mean[0] < self.prior.max_height
            return 0 if allowed else -np.inf
        parent, varying = self.parents[node], self.quantities(component)
        deviations = (mean - self.means[component, parent])[varying]
        return log_normal(deviations, self.spreads[component, parent, varying]).sum()

    def swap(self, node):
        single = [k for k in range(1, self.prior.capacity) if len(self.tables[node, k]) == 1]
        if len(single) < 2:
            return
        index = int(self.uniform() * len(single))
        other = (index + 1 + int(self.uniform() * (len(single) - 1))) % len(single)
        pair = [single[index], single[other]]
        before, after = (
            sum(
                self.log_prior_of_mean(k, node, self.means[j, node])
                for k, j in zip(pair, order, strict=True)
            )
            for order in (pair, pair[::-1])
        )
        if self.accepts(after - before):
            self.means[pair, node] = self.means[pair[::-1], node]
            self.shapes[pair, node] = self.shapes[pair[::-1], node]
            [first], [second] = (self.tables[node, component] for component in pair)
            first.parent, second.parent = second.parent, first.parent
            self.relabel(first, pair[1])
            self.relabel(second, pair[0])

    def draw_mean(self, component, node, quantity, precision, weighted_sum):
        if node:
            variance = self.spreads[component, self.parents[node], quantity]
            precision += 1 / variance
            weighted_sum += self.means[component, self.parents[node], quantity] / variance
        elif component == 0:
            precision += self.prior.background_scale**-2
        mean = self.means[component, node].copy()
        mean[quantity] = weighted_sum / precision + self.normal() / np.sqrt(precision)
        if node or component == 0 or self.log_prior_of_mean(component, node, mean) == 0:
            self.means[component, node] = mean

    def draw_variance(self, old, deviations, scale):
        def log_target(variance):
            return (
                log_normal(deviations, variance).sum()
                + log_normal(variance, scale**2)
                + np.log(variance)
            )

        new = old * np.exp(2.4 * np.sqrt(2 / (len(deviations) + 2)) * self.normal())
        return new if self.accepts(log_target(new) - log_target(old)) else old

    def update_from_children(self, component, node):
        children = (self.parents == node) & (self.customers[:, component] > 0)
        for quantity in self.quantities(component):
            place, values = (component, node, quantity), self.means[component, children, quantity]
            self.spreads[place] = variance = self.draw_variance(
                self.spreads[place], values - self.means[place], self.spread_scale(*place)
            )
            self.draw_mean(*place, len(values) / variance, values.sum() / variance)

    def update_from_voxels(self, component, owner, rows):
        [surface], variance = (
            self.experts(rows, [component], owner)[0],
            self.noise[min(component, 1)],
        )
        self.draw_mean(
            component, owner, 0, surface @ surface / variance, surface @ rows[:, 3] / variance
        )
        if component == 0:
            return
        mean, shape = self.means[component, owner], self.shapes[component, owner]

        def log_target():
            """In the logs of the variances, in which they are proposed."""
            if not are_allowed(shape):
                return -np.inf
            widths = shape[self.axes]
            total = np.sum(log_normal(widths, self.prior.width_scale**2) + np.log(widths))
            total += self.log_prior_of_mean(component, owner, mean)
            return total + self.log_densities(rows, [component], owner)[0]

        for moved in (mean, shape):
            previous, current = moved.copy(), log_target()
            scale = 2 * np.exp(-2 * self.uniform()) / np.sqrt(len(rows) + 2)
            if moved is mean:
                mean[1 + self.axes] += (
                    scale * np.sqrt(shape[self.axes]) * self.normal(len(self.axes))
                )
            else:
                steps = np.zeros(6)
                steps[self.free_shape] = scale * self.normal(len(self.free_shape))
                shape[:] = np.r_[shape[:3] * np.exp(steps[:3]), shape[3:] + 0.5 * steps[3:]]
            if not self.accepts(log_target() - current):
                moved[:] = previous

    def update_noise(self, labels, owners):
        residuals = self.rows[:, 3].copy()
        for component, owner in set(zip(labels, owners, strict=True)):
            chosen = (labels == component) & (owners == owner)
            [surface], _ = self.experts(self.rows[chosen], [component], owner)
            residuals[chosen] -= self.means[component, owner, 0] * surface
        for kind in (0, 1):
            own = residuals[np.minimum(labels, 1) == kind]
            self.noise[kind] = self.draw_variance(self.noise[kind], own, self.prior.noise_scale)

    def update_concentration(self, depth):
        shape, rate = self.prior.concentration_priors[depth]
        shape += sum(len(t) for (node, _), t in self.tables.items() if self.depths[node] == depth)
        counts = self.customers[self.depths == depth].sum(axis=1)

        def log_target(alpha):
            return (
                shape * np.log(alpha)
                - rate * alpha
                + np.sum(gammaln(alpha) - gammaln(alpha + counts))
            )

        old = self.concentrations[depth]
        new = old * np.exp(2.4 * self.normal() / np.sqrt(shape))
        if self.accepts(log_target(new) - log_target(old)):
            self.concentrations[depth] = new


def draw_state(prior, n_voxels, generator):
    """From the prior, with `n_voxels` in each image."""
    n_nodes, depth = len(prior.parents), prior.depths.max() + 1
    shape, rate = prior.concentration_priors[:depth].T
    empty = State(
        tables=np.array([(0, 0, -1)]),
        seats=np.zeros(0, dtype=int),
        means=np.zeros((prior.capacity, n_nodes, 4)),
        spreads=np.ones((prior.capacity, prior.n_templates, 4)),
        shapes=np.tile([1.0, 1, 1, 0, 0, 0], (prior.capacity, n_nodes, 1)),
        noise=np.abs(generator.normal(0, prior.noise_scale, 2)),
        concentrations=generator.gamma(shape, 1 / rate),
    )
    empty.means[0, 0, 0] = generator.normal(0, prior.background_scale)
    empty.spreads[0, 0, 0] = abs(generator.normal(0, prior.spread_scales[0, 2]))
    franchise = Franchise(prior, empty, generator)
    franchise.draw_unused(0)
    franchise.draw_candidate()
    for node in np.repeat(np.arange(prior.first_image, n_nodes), n_voxels):
        franchise.seats.append(franchise.seat(node, franchise.choose(franchise.predictive(node))))
    return franchise.export()


def draw_voxels(prior, state, n_voxels, generator):
    """Eq. 4 given the labels. The background's positions are uniform over the whole grid."""
    nodes, components, _ = state.tables[state.seats].T
    owners, size = nodes * prior.random_effects, np.array(prior.support.shape)
    means, roots = state.means[components, owners], covariances_of(state.shapes[components, owners])
    white = generator.normal(size=(len(nodes), 3)) * (size > 1)
    places = means[:, 1:] + np.einsum("vab,vb->va", np.linalg.cholesky(roots), white)
    anywhere = generator.uniform(-0.5, size - 0.5, places.shape) * (size > 1)
    places = np.where(components[:, np.newaxis] > 0, places, anywhere)
    surfaces = means[:, 0] * np.exp(-np.sum(white**2, axis=1) * (components > 0))
    values = generator.normal(surfaces, np.sqrt(state.noise[np.minimum(components, 1)]))
    inside = (np.abs(places - (size - 1) / 2) <= size / 2).all(axis=1)
    rows = np.c_[places, values, np.where(inside, -np.log(size.prod()), -1e30)]
    return Voxels(rows.astype(np.float32), np.arange(0, len(rows) + 1, n_voxels))
