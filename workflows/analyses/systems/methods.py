"""The methods text and the decisions of a fit, with the values that were in force."""

from typing import Any

import numpy as np

from boldscout.models.systems import FunctionalSystems
from boldscout.models.systems.noise import BASELINE_WEIGHT
from boldscout.models.systems.selection import LEAST_GAIN
from boldscout.models.systems.structure import DISTINCT_SEPARATION
from boldscout.workflows.analyses.systems.published import describe_departures, published_decisions

_NOISE = {
    "repeats": "The noise's covariance across conditions was measured from repeated measurements",
    "design": "The noise's covariance across conditions was taken from the design",
    "none": """Nothing measured the noise, so structure that participants shared was taken for
        signal, and variance that one had beyond the group for noise""",
}
STRUCTURES = {
    "distinct": "Gaps separate the systems, so they are distinct.",
    "continuum": "The systems shade into each other: they tile a continuum of responses.",
    "none": "Voxels do not differ in their profiles by more than noise.",
}


def describe_fit(model: FunctionalSystems) -> list[str]:
    """Sentences on what only the fit could know."""
    if model.published:
        return [f"The fit gave {model.n_systems_} system{'s' * (model.n_systems_ > 1)}."]
    sources, n_subjects = model.noise_sources_, len(model.noise_sources_)
    sentences = [
        _NOISE[source]
        + ("." if count == n_subjects else f" ({count} of {n_subjects} participants).")
        for source in _NOISE
        if (count := sources.count(source)) and model.response_ == "graded"
    ]
    if model.response_ == "graded":
        sentences.append(
            f"""While profiles were fitted, a voxel's mean over the conditions was given at most
            {BASELINE_WEIGHT} of the signal-to-noise ratio of an average contrast. Voxels were then
            assigned under the covariance of each participant's residuals."""
        )
    span = " to ".join(
        dict.fromkeys(f"{value:.2g}" for value in np.sort(model.tempering_)[[0, -1]])
    )
    sentences.append(
        f"""To allow for the dependence of neighbouring voxels, each participant's likelihood was
        raised to a power of {span}, and the α in force was {model.alpha_:.0f}."""
        if model.tempering_.min() < 1 or model.alpha_ != model.alpha
        else f"Voxels counted as independent, and the α in force was {model.alpha_:g}."
    )
    if model.response_ == "binary" and model.hrf_ is not None:
        sentences.append("Each participant's haemodynamic response was refitted with the systems.")
    systems = f"{model.n_systems_} system{'s' * (model.n_systems_ > 1)}"
    sentences.append(f"The fit, with {model.response_} responses, gave {systems}.")
    sentences.append(STRUCTURES[model.structure_])
    if weights := model.spatial_weights_:
        sentences.append(
            f"""With the profiles held, the other participants and neighbouring voxels informed each
            voxel's membership (couplings {weights["memberships"]["group"]:.2f} and
            {weights["memberships"]["neighbours"]:.2f}) and its responses (gains
            {weights["responses"]["group"]:.2f} and {weights["responses"]["neighbours"]:.2f})."""
        )
    return [*sentences, describe_departures(model)]


def decisions(
    model: FunctionalSystems, subjects: list[str]
) -> list[tuple[str, Any, dict[str, Any]]]:
    """Each automatic choice: its name, its value, and the figures that decided it."""
    if model.published:
        return published_decisions(model)

    def by_subject(values: Any) -> dict[str, Any]:
        return {f"sub-{subject}": value for subject, value in zip(subjects, values, strict=True)}

    number = {"requested": model.n_systems, "log_bayes_factors": model.evidence_}
    gaps = {"separation": model.separation_, "distinct_above": DISTINCT_SEPARATION}
    independent = {"effective_voxels": by_subject(model.effective_voxels_)}
    return [
        ("response", model.response_, {"requested": model.response}),
        ("noise", by_subject(model.noise_sources_), {}),
        ("tempering", by_subject(model.tempering_), independent),
        ("alpha", model.alpha_, {"requested": model.alpha}),
        ("gamma", None if model.n_systems else model.gamma, {}),
        ("n_systems", model.n_systems_, {**number, "least_gain": LEAST_GAIN}),
        ("structure", model.structure_, {**gaps, "axis_reliability": model.axis_reliability_}),
        ("spatial_prior", model.spatial_weights_ is not None, model.spatial_weights_ or {}),
    ]
