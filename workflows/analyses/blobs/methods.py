"""The methods text of the blobs analysis."""

from collections.abc import Mapping
from typing import Any

from boldscout.models.blobs.priors import SEPARATION, TYPICAL_WIDTH_MM
from boldscout.models.diagnostics import R_HAT_LIMIT

PAPER = (
    "Kim S, Smyth P, Stern H (2010). A Bayesian mixture approach to modeling spatial activation "
    "patterns in multi-site fMRI data. IEEE Transactions on Medical Imaging."
)


def methods_text(parameters: Mapping[str, Any], together: bool, compared: bool) -> str:
    """`parameters` are the estimator's; `together` is false if people were fitted one by one."""
    maps = "maps" if together else "each participant's own maps"
    effects = "with" if parameters["random_effects"] else "without"
    n_chains, n_iter, burn_in = (parameters[name] for name in ("n_chains", "n_iter", "burn_in"))
    chains = f"{n_chains} chain{'s' * (n_chains > 1)} of {n_iter:,} sweeps"
    chains += f", of which the first {burn_in:,} were discarded"
    if parameters["published"]:
        text = f"""Contrast maps were analysed with the model, priors and sampler of Kim et al.
            (2010): a mixture of experts, whose components were shared between {maps} through a
            hierarchical Dirichlet process {effects} random effects (for a single map, a Dirichlet
            process). The posterior was sampled by {chains}."""
    else:
        shape = "scatters alike along all axes and in all groups, and " * (effects == "with")
        text = f"""Contrast maps were modelled as Gaussian bumps on a constant background. Where a
            fit had several, bumps were shared between {maps} through a hierarchical Dirichlet
            process {effects} random effects on height and position.
            The model departs from that of Kim et al. (2010) as follows. Voxels
            have no labels, and the process decides only which maps have a blob. The noise is
            spatially correlated, and its level varies over the brain. Blobs may be negative, and
            their centres lie at least {SEPARATION:g} SDs apart. A blob {shape}has one shape in all
            maps. The priors are log-normal, with heights in noise SDs and a median width (SD) of
            {TYPICAL_WIDTH_MM:g} mm before smoothing. The posterior was sampled by reversible jumps,
            from a mode found by a pilot run, in {chains}. The chains were lengthened while R-hat
            exceeded {R_HAT_LIMIT} for any blob, to at most four times that. Where the GLM's
            residuals gave null maps, a blob had to exceed the universal threshold against its own
            shape in those."""
    text += f""" Blobs with a posterior probability of at least {parameters["min_existence"]:g} in
        the median chain are reported, and are summarised over all draws."""
    if compared:
        text += """ The models with and without random effects were compared by the predictive
            probability of held-out maps."""
    return text
