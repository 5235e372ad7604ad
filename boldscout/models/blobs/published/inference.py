"""Run the paper's sampler, and put its draws in the form that the default model's have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError
from boldscout.models.blobs.draws import Draws, kept_sweeps
from boldscout.models.blobs.images import Maps
from boldscout.models.blobs.posterior import (
    PREDICTIVE_DRAWS,
    Advance,
    Coordinates,
    Options,
    Posterior,
    group_occurrence,
)
from boldscout.models.blobs.priors import CENTRE, LOG_HEIGHT, LOG_WIDTH, N_PARAMETERS, SHEAR
from boldscout.models.blobs.published._gibbs import MOVES, Gibbs
from boldscout.models.blobs.published.model import (
    PaperPrior,
    State,
    Voxels,
    covariances_of,
    initial_state,
    paper_prior,
)
from boldscout.models.blobs.published.prediction import Template
from boldscout.models.blobs.selection import credible_blobs
from boldscout.models.parallel import checkpoint


@dataclass(frozen=True, eq=False)
class PaperChain:
    """What `ActivationBlobs(published=True).run_chain` returns."""

    draws: Draws
    by_row: dict[str, Floats]  #: the rest of each blob of each draw
    templates: list[Template]
    voxel_means: Floats  #: (2, voxels): how often each had a bump's label, and that bump's surface
    move_counts: Integers


def chain_runner(
    maps: Maps, options: Options, pilot: np.random.Generator
) -> Callable[[np.random.Generator, Advance], PaperChain]:
    """All chains start from the paper's initialisation, which takes no random number."""
    if not np.nanmax(maps.volumes) > 0:
        raise InputError("The published model has only positive blobs, and no voxel is above 0.")
    voxels, prior = Voxels.of(maps.volumes), paper_prior(maps, options.random_effects)
    start = initial_state(voxels, prior)

    def run(generator: np.random.Generator, advance: Advance) -> PaperChain:
        sampler, kept, templates = Gibbs(voxels, prior, start, generator), [], []
        totals, done = np.zeros((2, len(voxels.rows))), 0
        for stop in kept_sweeps(options.sweeps):
            for _ in range(stop - done):
                checkpoint()
                sampler.sweep()
                advance(1)
            done, state = stop, sampler.export()
            kept.append(_draw(state, prior, maps.spacing, sampler.log_likelihood))
            templates.append(_template(state, prior, sampler))
            _add_labels(totals, state, voxels, prior)
        draws, rows = Draws.join([draw for draw, _ in kept]), _joined([rows for _, rows in kept])
        return PaperChain(draws, rows, templates, totals / len(kept), sampler.move_counts)

    return run


def posterior_of(
    maps: Maps, chains: Sequence[PaperChain], options: Options, generator: np.random.Generator
) -> Posterior:
    prior = paper_prior(maps, options.random_effects)
    coordinates = Coordinates(maps.grid, maps.spacing, unit=1.0)
    draws, rows = Draws.join([c.draws for c in chains]), _joined([c.by_row for c in chains])
    volumes = np.zeros((2, *maps.volumes.shape), dtype=np.float32)
    volumes[:, np.isfinite(maps.volumes)] = np.mean([c.voxel_means for c in chains], axis=0)
    templates = [template for chain in chains for template in chain.templates]
    spaced = np.unique(np.linspace(0, len(templates) - 1, PREDICTIVE_DRAWS).astype(int))
    return Posterior(
        draws=draws,
        matches=credible_blobs(draws, len(chains), options.min_existence),
        coordinates=coordinates,
        by_row=_hierarchy_samples(rows, draws, maps, coordinates, generator),
        activation_probability=volumes[0],
        fitted=volumes[1],
        backgrounds=draws.backgrounds.mean(axis=0),
        noise_smoothness=np.zeros(3),
        move_counts=dict(zip(MOVES, np.sum([c.move_counts for c in chains], 0), strict=True)),
        n_iter=options.sweeps.stop,
        capacity=prior.capacity - 1,
        for_prediction={"_paper_prior": prior, "_templates": [templates[at] for at in spaced]},
    )


def _joined(parts: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _owners(prior: PaperPrior) -> Integers:
    """For each node, the one whose parameters it follows."""
    return np.arange(len(prior.parents)) * prior.random_effects


def _draw(
    state: State, prior: PaperPrior, spacing: Floats, log_likelihood: float
) -> tuple[Draws, dict[str, Floats]]:
    """A blob's covariance is Σ / 2, averaged over the images by their numbers of its voxels."""
    nodes, components, _ = state.tables.T
    sizes: Floats = np.zeros((prior.capacity, len(prior.parents)))
    used = np.zeros_like(sizes, dtype=bool)
    used[components, nodes] = True
    np.add.at(sizes, (components, nodes), np.bincount(state.seats, minlength=len(nodes)))
    bumps, images = np.flatnonzero(used[:, 0])[1:], slice(prior.first_image, None)
    used, sizes, scale = used[bumps], sizes[bumps, images], np.r_[1, spacing]
    means = np.where(used[..., np.newaxis], state.means[bumps][:, _owners(prior)] * scale, np.nan)
    covariances = covariances_of(state.shapes[bumps][:, _owners(prior)[images]])
    covariances *= np.outer(spacing, spacing) / 2
    root = np.linalg.cholesky(np.einsum("kj,kjab->kab", sizes / sizes.sum(1)[:, None], covariances))
    widths = np.diagonal(root, axis1=1, axis2=2)
    parameters = np.zeros((len(bumps), N_PARAMETERS))
    parameters[:, LOG_HEIGHT], parameters[:, CENTRE] = np.log(means[:, 0, 0]), means[:, 0, 1:]
    parameters[:, LOG_WIDTH] = np.log(widths)
    parameters[:, SHEAR] = np.linalg.inv(root / widths[..., np.newaxis])[:, [1, 2, 2], [0, 0, 1]]
    draw = Draws(
        counts=np.array([len(bumps)]),
        overlap=np.zeros(1),
        log_likelihood=np.array([log_likelihood]),
        backgrounds=state.means[:1, _owners(prior)[images], 0],
        parameters=parameters,
        signs=np.ones(len(bumps)),
        instances=means[:, images].astype(np.float32),
    )
    spreads = state.spreads[bumps] * scale**2 * prior.random_effects
    return draw, {
        "templates": means[:, : prior.n_templates],
        "spreads": np.where(used[:, : prior.n_templates, np.newaxis], spreads, np.nan),
        "covariances": np.where(used[:, images, None, None], covariances, np.nan).astype(
            np.float32
        ),
    }


def _hierarchy_samples(
    rows: dict[str, Floats],
    draws: Draws,
    maps: Maps,
    coordinates: Coordinates,
    generator: np.random.Generator,
) -> dict[str, Floats]:
    """Within sites, the variances are averaged over those that have the blob, as in Section V-E."""
    spreads, to_indices = rows["spreads"], coordinates.to_indices
    grouped, in_space = spreads.shape[1] > 1, to_indices.any(axis=0)
    levels = (
        (spreads[:, 0], np.nanmean(spreads[:, 1:], 1))
        if grouped
        else (0 * spreads[:, 0], spreads[:, 0])
    )
    variances = np.stack(levels, axis=1)
    samples = {
        "height_variance": variances[..., 0],
        "position_variance": variances[..., 1:][..., in_space].mean(axis=-1),
        "axis_variance": variances[..., 1:] @ to_indices.T**2,
        "image_covariance": (to_indices @ rows["covariances"] @ to_indices.T).astype(np.float32),
    }
    if not grouped:
        return samples
    return samples | {
        "group_height": rows["templates"][:, 1:, 0],
        "group_center": rows["templates"][:, 1:, 1:] @ to_indices.T,
        "group_occurrence": group_occurrence(draws, maps.groups, generator),
        "group_height_variance": spreads[:, 1:, 0],
        "group_axis_variance": spreads[:, 1:, 1:] @ to_indices.T**2,
    }


def _template(state: State, prior: PaperPrior, sampler: Gibbs) -> Template:
    components = np.unique(state.tables[:, 1])
    # A single image's model has no level above it, so a new image continues its restaurant.
    concentration = state.concentrations[-1] if prior.first_image else len(state.seats)
    return Template(
        means=state.means[components, : prior.n_templates],
        spreads=state.spreads[components],
        shapes=state.shapes[components, 0],
        weights=sampler.root_and_group_weights(prior.n_templates, components.tolist()),
        noise=state.noise,
        concentration=float(concentration),
    )


def _add_labels(totals: Floats, state: State, voxels: Voxels, prior: PaperPrior) -> None:
    """Count the voxels that have a bump's label, and add its surface above the background."""
    nodes, components, _ = state.tables.T
    owners = _owners(prior)[nodes]
    precisions = np.linalg.inv(covariances_of(state.shapes[components, owners]))
    active = np.flatnonzero(components[state.seats])
    tables = state.seats[active]
    means = state.means[components, owners][tables]
    offsets = voxels.rows[active, :3] - means[:, 1:]
    distances = np.einsum("va,vab,vb->v", offsets, precisions[tables], offsets)
    totals[0, active] += 1
    totals[1, active] += means[:, 0] * np.exp(-distances) - state.means[0, owners[tables], 0]
