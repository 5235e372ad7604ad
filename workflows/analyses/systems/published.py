"""The methods text and decisions with `--as-published`, and the departures without it."""

from typing import Any

from boldscout.models.binary_systems.fitting import START_TOLERANCE
from boldscout.models.binary_systems.time_courses import HRF_LENGTH, HRF_PRECISION
from boldscout.models.categories import CONCENTRATION
from boldscout.models.systems import FunctionalSystems

LASHKARI_2010 = """Lashkari D, Sridharan R, Golland P (2010). Categories and functional units: an
    infinite hierarchical model for brain activations. NIPS 23, 1252–1260."""


def describe_published(model: FunctionalSystems, has_time_series: bool, uses_fir: bool) -> str:
    """For a model that is yet to be fitted. It names what the data or the flags ruled out."""
    active, inactive = model.beta_prior
    sentences = [
        f"""Functional systems were found among the responsive voxels with the nonparametric
        hierarchical Bayesian model of Lashkari et al. (2012), with α = {model.alpha:g},
        γ = {model.gamma:g} and a Beta({active:g}, {inactive:g}) prior on activation probabilities,
        fitted by collapsed variational inference. Of {model.n_restarts} starts (seed
        {model.random_state}), that with the lowest free energy was kept."""
    ]
    if uses_fir:
        sentences.append(
            f"""Each participant's haemodynamic response was inferred over {HRF_LENGTH:g} s
            (ν = {HRF_PRECISION:g})."""
        )
    elif has_time_series:
        sentences.append(
            """In place of the paper's priors on the haemodynamic response and the nuisance, the
            response kept to the general linear model's basis and the nuisance was projected out."""
        )
    else:
        sentences.append("Effect maps stood in for time series, each as a sample with white noise.")
    if model.n_systems:
        sentences.append(f"The number of systems was fixed at {model.n_systems}, and not inferred.")
    if model.stimulus_clusters:
        sentences.append(
            f"""Categories of conditions were then inferred jointly with the systems (Lashkari et
            al., 2010; χ = {CONCENTRATION:g}), starting from a clustering of the profiles, and with
            one amplitude and noise level for all of a voxel's sessions."""
        )
    return " ".join(sentences)


def published_decisions(model: FunctionalSystems) -> list[tuple[str, Any, dict[str, Any]]]:
    """Each value in force: its name, its value, and the figures that decided it."""
    starts = {"free_energies": model.restart_free_energies_, "start_tolerance": START_TOLERANCE}
    return [
        ("response", model.response_, {"published": True}),
        ("alpha", model.alpha, {}),
        ("gamma", model.gamma, {}),
        ("beta_prior", model.beta_prior, {}),
        ("n_systems", model.n_systems_, {"requested": model.n_systems, **starts}),
    ]


def describe_departures(model: FunctionalSystems) -> str:
    """Each way in which a default fit differed from the paper."""
    graded, from_runs = model.response_ == "graded", model.hrf_ is not None
    in_force = {
        "graded responses with a noise covariance, in place of binary activations": graded,
        "a joint posterior for a voxel's system and activations, and learned priors on its "
        "amplitude and noise": not graded,
        "a haemodynamic response in the general linear model's basis, with the nuisance "
        "projected out": from_runs,
        "a tempered likelihood": model.tempering_.min() < 1,
        "a raised α": model.alpha_ != model.alpha,
        "a fixed number of systems": model.n_systems is not None,
        "a number of systems chosen before the starts": model.n_systems is None,
        "mean-field updates of the systems' weights": True,
        "starts from k-means++ with merges, in place of a Gibbs pass": True,
        "a spatial prior": model.spatial_weights_ is not None,
        "Gaussian categories from which each condition may depart, in place of the Beta-Bernoulli "
        "blocks of Lashkari et al. (2010)": model.stimulus_clusters,
    }
    departures = "; ".join(departure for departure, holds in in_force.items() if holds)
    return f"The departures from Lashkari et al. (2012) were: {departures}."
