"""The tables and maps that only the systems analysis has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.derivatives.images import write_map
from boldscout.derivatives.names import labels, subject_file
from boldscout.derivatives.tables import write_json, write_table
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant
from boldscout.models.systems import FunctionalSystems
from boldscout.workflows.stages.evidence.solutions import result_file


def systems_file(root: Path, task: str, ending: str) -> Path:
    return result_file(root, task, "systems", ending)


def write_model(root: Path, task: str, model: FunctionalSystems, *, fitted_here: bool) -> None:
    """Which model it is, and the categories of conditions that it learned."""
    about = {
        "FittedToThisStudy": fitted_here,
        "Published": bool(model.published),
        "Response": model.response_,
        "HeldOut": model.response_test_,
        "HeldOutVarianceExplained": model.response_scores_,
        "Converged": bool(model.converged_),
        "FreeEnergy": model.free_energy_,
        "Structure": model.structure_,
        "Separation": model.separation_,
        "NoiseSources": model.noise_sources_,
        "SpatialPrior": model.spatial_weights_ if fitted_here else None,
    }
    write_json(systems_file(root, task, "model.json"), about)
    if model.stimulus_labels_ is not None:
        table = pd.DataFrame({"name": model.conditions_, "cluster": model.stimulus_labels_ + 1})
        explained = {"name": "The condition.", "cluster": "Its likeliest category, counted from 1."}
        if model.stimulus_probabilities_ is not None:  # A model of release 0.1 has none.
            columns = enumerate(model.stimulus_probabilities_.T, start=1)
            shares = {f"probability_{cluster}": values for cluster, values in columns}
            table = table.assign(**shares)
            explained |= dict.fromkeys(shares, "Its posterior probability of this category.")
        write_table(systems_file(root, task, "stimuli.tsv"), table, explained)


def write_fit(root: Path, task: str, model: FunctionalSystems, subjects: Sequence[str]) -> None:
    """The course of the fit, where each start ended, and each participant's response shape."""
    history, ends = model.free_energy_history_, model.restart_free_energies_
    energy = {"free_energy": "The variational free energy in nats. Lower is better."}
    write_table(
        systems_file(root, task, "convergence.tsv"),
        pd.DataFrame({"step": np.arange(len(history)) + 1, "free_energy": history}),
        {"step": "The update of the winning start, counted from 1.", **energy},
    )
    if model.evidence_ is not None:
        write_table(
            systems_file(root, task, "number.tsv"),
            pd.DataFrame(
                {"n_systems": np.arange(len(model.evidence_)) + 1, "evidence": model.evidence_}
            ),
            {
                "n_systems": "A number tried.",
                "evidence": "Its log Bayes factor against one system.",
            },
        )
    sizes = [len(profiles) for profiles in model.restart_profiles_]
    write_table(
        systems_file(root, task, "restarts.tsv"),
        pd.DataFrame({"start": np.arange(len(ends)) + 1, "n_systems": sizes, "free_energy": ends}),
        {"start": "Counted from 1.", "n_systems": "The systems it ended with.", **energy},
    )
    if model.hrf_ is not None:
        shapes = dict(zip((f"sub-{name}" for name in subjects), model.hrf_, strict=True))
        write_table(
            systems_file(root, task, "hrf.tsv"),
            pd.DataFrame({"time": model.hrf_times_, **shapes}),
            {"time": "Seconds after an onset."}
            | dict.fromkeys(shapes, "This participant's response to a brief event."),
        )


def write_axes(root: Path, task: str, model: FunctionalSystems, names: Sequence[str]) -> None:
    """The table has no row if no axis is reliable."""
    leading = pd.DataFrame(
        {"index": np.arange(len(names)) + 1, "name": names, "reliability": model.axis_reliability_}
    )
    # Joined by position, since a condition may be called "index" or "name".
    table = pd.concat([leading, pd.DataFrame(model.axes_, columns=model.conditions_)], axis=1)
    explained = dict.fromkeys(model.conditions_, "This condition's weight. A row has unit length.")
    explained |= {
        "index": "The axis, counted from 1 in the order of the volumes of its maps.",
        "name": "The categories at its positive end, and those at its negative end.",
        "reliability": "The cross-validated share of the variance along it that is not noise.",
    }
    write_table(systems_file(root, task, "axes.tsv"), table, explained)


def write_maps(
    root: Path,
    person: Participant,
    geometry: Geometry,
    model: FunctionalSystems,
    index: int,
    axes: Sequence[str],
) -> None:
    """One participant's denoised responses, and their scores on the axes or their two factors."""
    for condition, label, values in zip(
        model.conditions_, labels(model.conditions_), model.responses_[index].T, strict=True
    ):
        stem = subject_file(root, person, f"contrast-{label}_stat-effect_desc-systems_statmap")
        about = "The effect at the responsive voxels, denoised by the model of systems."
        write_map(stem, geometry, values, {"Contrast": condition, "Description": about})
    if model.published:
        stem = subject_file(root, person, "stat-probability_desc-systemsActivation_statmap")
        about = "For each condition, the posterior probability that it activates the voxel."
        metadata = {"Description": about, "Conditions": model.conditions_}
        write_map(stem, geometry, model.activations_[index], metadata, model.conditions_)
        stem = subject_file(root, person, "stat-effect_desc-systemsAmplitude_statmap")
        about = "The posterior mean of the voxel's response when it is active."
        write_map(stem, geometry, model.amplitudes_[index], {"Description": about})
    if axes:
        stem = subject_file(root, person, "stat-effect_desc-systemsAxes_statmap")
        about = "The denoised effects projected on each axis of desc-systems_axes.tsv."
        scores = model.axis_scores_[index]
        write_map(stem, geometry, scores, {"Description": about, "Axes": list(axes)}, axes)
