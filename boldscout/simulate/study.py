"""A whole BIDS study with known truth."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.blas import serial_blas
from boldscout.errors import Problem
from boldscout.preprocess.template import TEMPLATE_SPACE
from boldscout.simulate import scanner as physics
from boldscout.simulate import study_files as files
from boldscout.simulate import study_truth as truth
from boldscout.simulate.study_files import PREPROCESSED, TRUTH
from boldscout.simulate.study_options import TINY, StudyOptions
from boldscout.simulate.study_session import Session

__all__ = ["REST", "TASK", "TINY", "simulate_study"]

TASK = "images"
REST = "rest"
_MOST_VALUES = 300_000_000  #: in a run, which takes about 20 bytes of memory for each
_README = """A simulated fMRI study, written by boldscout-simulate. No person was scanned.

The planted systems, networks, response shapes, motion and head positions are in sourcedata/truth.
"""


def simulate_study(out_dir: Path | str, **options: Any) -> Path:
    """Write a study into a folder that is new, empty or an earlier simulation, and return it.

    The options are the fields of `StudyOptions`; the defaults give the demo study. The task is
    called "images", and the resting task "rest". With `preprocessed=True`, the folder to pass to
    `--derivatives` is derivatives/fmriprep.
    """
    root, chosen = Path(out_dir), StudyOptions(**options)
    grid = physics.field_of_view(chosen.voxel_size, chosen.matrix, chosen.slices)
    if (values := math.prod(grid.shape) * chosen.volumes) > _MOST_VALUES:
        cause = f"a run would hold {values:,} values, and the limit is {_MOST_VALUES:,}"
        raise Problem("--volumes", cause, "Lower it, or raise --voxel-size").error()
    try:
        files.clear_folder(root, chosen.preprocessed)
        with serial_blas():
            _write_study(root, chosen)
    except OSError as error:
        remedy = "Name a folder that you can write to, on a disk with room"
        raise Problem(root, f"cannot write the study ({error.strerror})", remedy).error() from error
    return root


def _write_study(root: Path, options: StudyOptions) -> None:
    subjects = [f"sub-{number + 1:02d}" for number in range(options.subjects)]
    _write_top_level(root, options, subjects)
    shared, *streams = np.random.default_rng(options.seed).spawn(1 + options.subjects)
    profiles = truth.system_profiles(options, shared)
    centres = truth.spread_centres(options.systems, shared)
    regions = truth.spread_centres(2 * options.networks, shared)
    hrfs, positions = {"time": truth.HRF_TIMES}, {}
    for subject, rng in zip(subjects, streams, strict=True):
        hrfs[subject] = truth.response_shape(rng.uniform(4, 6.5))
        planted = {}
        if options.runs:
            planted[TASK] = truth.plant_systems(options, centres, profiles, rng)
        if options.rest_runs:
            planted[REST] = truth.plant_networks(options, regions, rng)
        for task, activity in planted.items():
            name = f"{subject}_task-{task}_space-{TEMPLATE_SPACE}_dseg"
            files.save_volume(root / TRUTH / subject / name, activity.labels)
        positions[subject] = _write_subject(root, subject, options, planted, hrfs[subject], rng)
    table = pd.DataFrame(profiles, columns=truth.design(options)["trial_type"])
    table.insert(0, "index", np.arange(options.systems) + 1)
    files.save_table(root / TRUTH / "profiles.tsv", table)
    files.save_table(root / TRUTH / "hrf.tsv", pd.DataFrame(hrfs))
    record = {"Options": asdict(options), "Centres": centres.tolist(), "ScannerToMNI": positions}
    files.save_json(root / TRUTH / "truth.json", record)


def _write_top_level(root: Path, options: StudyOptions, subjects: list[str]) -> None:
    files.describe(root, "Simulated study", "raw")
    if options.preprocessed:
        files.describe(root / PREPROCESSED, "Simulated study, as if preprocessed", "derivative")
    (root / "README").write_text(_README, encoding="utf-8")
    sites = ["AB"[number % 2] for number in range(len(subjects))]
    people = pd.DataFrame({"participant_id": subjects, "site": sites})
    files.save_table(root / "participants.tsv", people)
    site = {"Description": "An arbitrary grouping that has no effect on the data"}
    files.save_json(root / "participants.json", {"site": site})
    for task in [TASK] * bool(options.runs) + [REST] * bool(options.rest_runs):
        sidecar = {"TaskName": task, "RepetitionTime": options.t_r}
        files.save_json(root / f"task-{task}_bold.json", sidecar)
    if options.runs:
        columns = {
            "trial_type": {"Description": "The image that was shown"},
            "category": {"Description": "The kind of thing that the image shows"},
        }
        files.save_json(root / f"task-{TASK}_events.json", columns)


def _write_subject(
    root: Path,
    subject: str,
    options: StudyOptions,
    planted: dict[str, truth.Activity],
    hrf: Floats,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Return the matrices from the T1w image and from each session to MNI space."""
    t1w_to_mni = np.eye(4) if options.preprocessed else physics.random_anatomy(rng)
    positions: dict[str, Any] = {"T1w": t1w_to_mni.tolist(), "Sessions": []}
    for number, stream in enumerate(rng.spawn(options.sessions)):
        scanner = physics.mni_scanner(options.voxel_size)
        if not options.preprocessed:
            scanner = physics.Scanner(
                physics.field_of_view(options.voxel_size, options.matrix, options.slices),
                t1w_to_mni @ physics.random_pose(4, stream),
                polarity=int(options.fieldmap != "none"),
            )
        folder = Path(subject, f"ses-{number + 1:02d}" if options.sessions > 1 else "")
        session = Session(root, folder, options, scanner, stream)
        _write_runs(session, number, planted, hrf)
        if scanner.polarity:
            session.write_fieldmap()
        if options.anatomy and number == 0:
            anatomical = physics.Scanner(physics.field_of_view(2.0, 112, 100), t1w_to_mni)
            files.save_volume(session.stem("anat", "T1w"), anatomical.still("T1w", rng))
        positions["Sessions"].append(scanner.scanner_to_mni.tolist())
    return positions


def _write_runs(
    session: Session, number: int, planted: dict[str, truth.Activity], hrf: Floats
) -> None:
    options = session.options
    for run, events in enumerate(truth.session_events(options, number, session.rng)):
        name = f"task-{TASK}_run-{run + 1:02d}"
        files.save_table(session.stem("func", f"{name}_events.tsv"), events)
        session.write_run(name, planted[TASK], truth.task_courses(options, events, hrf))
    for run in range(options.rest_runs):
        courses = truth.rest_courses(options, hrf, session.rng)
        session.write_run(f"task-{REST}_run-{run + 1:02d}", planted[REST], courses)
