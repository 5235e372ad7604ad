"""The methods text of the sources analysis."""

from collections.abc import Sequence
from typing import Any

from boldscout.evaluation.source_maps import CONFIDENCE
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.models.sources.alignment import STABLE_PRESENCE
from boldscout.models.sources.estimator import FIT_BUDGET, SOURCE_BUDGET
from boldscout.models.sources.published import PublishedPrior

PAPER = (
    "Gershman SJ, Blei DM, Pereira F, Norman KA (2011). A topographic latent source model for fMRI "
    "data. NeuroImage 57, 89-100."
)


def methods_text(parameters: dict[str, Any], n_people: int, modulators: Sequence[str]) -> str:
    """`parameters` are those of `TopographicSources`."""
    group = n_people > 1 and parameters["hierarchical"]
    sentences = (_published if parameters["published"] else _default)(parameters, group)
    if n_people > 1:
        sentences.insert(
            -1,
            "Each participant's centres, widths and weights scattered about the group's."
            if group
            else "Participants were fitted one by one, with the non-hierarchical model.",
        )
    if modulators:
        sentences.append(f"The continuous covariates were {', '.join(modulators)}.")
    sentences.append(
        "Where conditions recurred in several runs, reconstruction, decoding and reproducibility "
        "were scored by leaving out one run at a time, beside voxel, SVD and ICA baselines."
    )
    return " ".join(sentences)


def _published(parameters: dict[str, Any], group: bool) -> list[str]:
    prior = PublishedPrior.of(parameters["priors"])
    settings = f"τ = {prior.tau:g}, σ = {prior.sigma:g}, ρ = {prior.rho:g}, κ = {prior.kappa:g}"
    if group:
        settings += f", σ0 = {prior.sigma0:g}, ζ = {prior.zeta:g}, ν = {prior.nu:g}"
    return [
        "Trial images were z-scored within runs and modelled by topographic latent source analysis "
        f"(Gershman et al., 2011), with {settings}.",
        f"The posterior was sampled by {parameters['n_chains']} Metropolis chains of "
        f"{parameters['n_iter']:,} sweeps, and the highest-scoring draw gave the estimates.",
        f"Contrast maps sum the sources whose sign had a posterior probability above {CONFIDENCE}.",
    ]


def _default(parameters: dict[str, Any], group: bool) -> list[str]:
    noise = "Student-t" if parameters["noise"] == "student" else "Gaussian"
    sampled, n_iter = parameters["inference"] == "mcmc", parameters["n_iter"]
    departures = [
        f"images were not z-scored, and the noise was {noise} with a learned variance at each "
        "voxel, discounted for its spatial correlation",
        "the weights' prior variances were learned",
        "sources were round in mm, with log-normal widths and centres within the voxels' hull",
        "sources could be idle",
        "what they missed of a map was a discrepancy term at each voxel",
        *["each source had its own spread of weights over participants"] * group,
        "weights were drawn by Gibbs sampling and integrated out of the moves of centres and widths"
        if sampled
        else "the posterior was approximated variationally",
        "predictions were posterior means",
        "decoding allowed the sources' weights to vary over images",
        f"and contrasts were thresholded at each voxel, at a posterior probability of {CONFIDENCE}",
    ]
    stable = f"A source counted as stable if its presence was at least {STABLE_PRESENCE}"
    return [
        "Trial images were modelled as sums of radial sources whose weights depend on the "
        "condition, in a model adapted from Gershman et al. (2011).",
        f"It departs from theirs as follows: {'; '.join(departures)}.",
        f"Each of {parameters['n_chains']} Markov chains started from its own variational fit and "
        f"ran {n_iter:,} sweeps, doubled while R-hat exceeded {R_HAT_LIMIT}: up to "
        f"{FIT_BUDGET * n_iter:,} for the fit as a whole, and {SOURCE_BUDGET * n_iter:,} for the "
        f"strongest sources. The first half were discarded. {stable} and its R-hat at most "
        f"{R_HAT_LIMIT}."
        if sampled
        else f"{stable}.",
    ]
