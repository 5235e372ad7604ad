"""The paper's sampler against its NumPy transcription, and against its own model."""

import numpy as np
import pytest

from boldscout.models.blobs.published._gibbs import Gibbs
from boldscout.models.blobs.published.model import PaperPrior, tree_of
from tests.blobs.published_reference import ReferenceGibbs, draw_state, draw_voxels

MODELS = {
    "Dirichlet process": ((1, 3, 4), [0], False),
    "hierarchical": ((1, 3, 4), [0, 0, 1], False),
    "random effects in 3-D": ((2, 2, 3), [0, 0, 0], True),
    "random effects and sites": ((1, 3, 4), [0, 0, 1, 1], True),
}
N_VOXELS = 6


def small_prior(grid, groups, random_effects):
    """Components are many and alike, so that labels, tables and swaps all move."""
    support = np.ones(grid, dtype=bool)
    support[0, 0, 0] = False
    return PaperPrior(
        *tree_of(np.array(groups)),
        random_effects=random_effects,
        support=support,
        max_height=3.0,
        background_scale=0.7,
        noise_scale=1.0,
        spread_scales=np.array([(0.8, 1.5, 0.3), (0.5, 1.0, 0.2)]),
        concentration_priors=np.array([(3.0, 1.5), (4.0, 1.0), (3.0, 1.0)]),
        width_scale=2.0,
        capacity=32,
    )


@pytest.mark.parametrize("model", MODELS)
def test_sweeps_match_the_reference(model):
    prior, generator = small_prior(*MODELS[model]), np.random.default_rng(0)
    state = draw_state(prior, N_VOXELS, generator)
    voxels = draw_voxels(prior, state, N_VOXELS, generator)
    kernel = Gibbs(voxels, prior, state, np.random.default_rng(1))
    plain = ReferenceGibbs(voxels, prior, state, np.random.default_rng(1))
    for _ in range(80):
        kernel.sweep()
        plain.sweep()
        ours, theirs = kernel.export(), plain.export()
        assert len(ours.tables) == len(theirs.tables)
        assert np.array_equal(ours.tables[ours.seats, :2], theirs.tables[theirs.seats, :2])
        for name in ("means", "spreads", "shapes", "noise", "concentrations"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-3, 1e-3)
    assert kernel.move_counts[: 2 + prior.random_effects, 1].all()


def statistics(state, prior):
    """Sums over the voxels and tables, so that they need no labels."""
    nodes, components, _ = state.tables[state.seats].T
    bump, owners = components > 0, nodes * prior.random_effects
    means, roots = state.means[components, owners], state.means[components, 0]
    above = prior.parents[owners].clip(min=0)
    spreads = state.spreads[components, above]
    deviations = np.abs(means - state.means[components, above])
    by_voxel = np.c_[means, roots, roots**2, deviations, deviations / np.sqrt(spreads), spreads]
    by_voxel = np.c_[by_voxel, state.spreads[components, 0], state.shapes[components, owners] ** 2]
    return [
        *np.bincount(prior.depths[state.tables[:, 0]], minlength=3),
        *(bump.sum(), components[0] == components[1], components[0] == components[-1]),
        *by_voxel[bump].sum(axis=0),
        *by_voxel[~bump].sum(axis=0),
        *state.noise,
        *state.concentrations,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_joint_distribution(model, replicates=600):
    """Geweke's test, in independent replicates: draw a state and data, then sweep and redraw data.

    A correct sampler leaves the state a draw from the prior.
    """
    prior, generator, changes = small_prior(*MODELS[model]), np.random.default_rng(2), []
    for _ in range(replicates):
        state = draw_state(prior, N_VOXELS, generator)
        before = statistics(state, prior)
        for _ in range(2):
            sampler = Gibbs(draw_voxels(prior, state, N_VOXELS, generator), prior, state, generator)
            sampler.sweep(15)
            state = sampler.export()
        changes.append(np.subtract(statistics(state, prior), before))
    errors = np.std(changes, axis=0) / np.sqrt(replicates)
    assert np.abs(np.mean(changes, axis=0) / np.maximum(errors, 1e-9)).max() < 4
