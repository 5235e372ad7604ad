"""The tables that only the systems analysis has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.derivatives.tables import write_json, write_table
from boldscout.models.systems import FunctionalSystems
from boldscout.workflows.stages.evidence.solutions import result_file


def systems_file(root: Path, task: str, ending: str) -> Path:
    return result_file(root, task, "systems", ending)


def write_model(root: Path, task: str, model: FunctionalSystems, *, fitted_here: bool) -> None:
    """Which model it is, and the categories of conditions that it learned."""
    about = {
        "FittedToThisStudy": fitted_here,
        "Response": model.response_,
        "HeldOut": model.response_test_,
        "HeldOutVarianceExplained": model.response_scores_,
        "Converged": bool(model.converged_),
        "FreeEnergy": model.free_energy_,
    }
    write_json(systems_file(root, task, "model.json"), about)
    if model.stimulus_labels_ is not None:
        write_table(
            systems_file(root, task, "stimuli.tsv"),
            pd.DataFrame({"name": model.conditions_, "cluster": model.stimulus_labels_ + 1}),
            {"name": "The condition.", "cluster": "Its learned category, counted from 1."},
        )


def write_fit(root: Path, task: str, model: FunctionalSystems, subjects: Sequence[str]) -> None:
    """The course of the fit, where each start ended, and each participant's response shape."""
    history, ends = model.free_energy_history_, model.restart_free_energies_
    energy = {"free_energy": "The variational free energy in nats. Lower is better."}
    write_table(
        systems_file(root, task, "convergence.tsv"),
        pd.DataFrame({"step": np.arange(len(history)) + 1, "free_energy": history}),
        {"step": "The update of the winning start, counted from 1.", **energy},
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
