"""Preprocessing without the later levels, and comparing the result with a simulation's truth."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.manifests import Manifest
from boldscout.derivatives.preprocessed import run_file
from boldscout.derivatives.transforms import read_transforms
from boldscout.geometry import Geometry
from boldscout.inputs import read_study
from boldscout.inputs.images import read_series
from boldscout.inputs.study import Participant
from boldscout.preprocess.acquisition import read_volume
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.volume import rigid_matrix, transform
from boldscout.simulate import study_truth
from boldscout.simulate.head import head
from boldscout.simulate.study_files import TRUTH
from boldscout.simulate.study_options import StudyOptions
from boldscout.simulate.study_score import read_truth
from boldscout.workflows.engine.notices import collected_notices
from boldscout.workflows.engine.runner import Engine, Product
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages.preprocess.graph import init_preprocess_wf, prepared


@dataclass
class _Notices:
    """A display that keeps the notices and shows nothing."""

    heard: list[str] = field(default_factory=list)

    def notice(self, text: str) -> None:
        self.heard.append(text)

    def ignore(self, *_: object, **__: object) -> None:
        pass

    start_phase = step_started = step_finished = end_phase = say = ignore


def first_participant(study: Path, derivatives: Path | None = None, **options: Any) -> Participant:
    return (
        read_study(study, derivatives=derivatives, skip_bids_validation=True, **options)
        .tasks[0]
        .participants[0]
    )


def preprocess(person: Participant, out: Path, **options: Any) -> tuple[Participant, str]:
    """The prepared participant, and what the user would be warned of."""
    logging.getLogger("nipype.workflow").setLevel(logging.CRITICAL)
    settings, display = Settings(out.parent, out, **options), _Notices()
    with collected_notices(display.notice):
        product = Product(
            init_preprocess_wf(person, settings),
            Manifest("preprocess", person.task, person.subject),
        )
        Engine(settings, display).run("Preprocessing", [product])
    return prepared(person, settings), "\n".join(display.heard)


@dataclass(frozen=True)
class Comparison:
    """One simulated participant, preprocessed into `out`, beside the truth."""

    study: Path
    out: Path
    person: Participant

    def _true_paths(self) -> Floats:
        """(volumes of all runs, 4, 4) from MNI space to each volume."""
        sessions = read_truth(self.study)["ScannerToMNI"][f"sub-{self.person.subject}"]["Sessions"]
        paths = []
        for run in self.person.runs:
            to_rest = np.linalg.inv(sessions[int(run.entities.get("ses", 1)) - 1])
            table = pd.read_csv(run_file(self.study / TRUTH, run, "motion.tsv"), sep="\t")
            paths += [rigid_matrix(row, np.zeros(3)) @ to_rest for row in table.to_numpy()]
        return np.array(paths)

    def _found_paths(self) -> Floats:
        """(volumes of all runs, 4, 4) from the output's space to each volume, as written."""
        onward = [read_transforms(path)[0] for path in self.out.rglob("*from-T1w*_xfm.txt")]
        paths = []
        for run in self.person.runs:
            stem = run_file(self.out, run, "from-")
            to_run, motion = (
                read_transforms(next(stem.parent.glob(f"{stem.name}*desc-{kind}_xfm.txt")))
                for kind in ("coreg", "hmc")
            )
            paths.append(motion @ to_run[0] @ (onward[0] if onward else np.eye(4)))
        return np.concatenate(paths)

    def position_errors(self) -> tuple[float, float, float]:
        """In mm, over the brain and all volumes of all runs.

        The mean distance that the head moved; what is left of that after correction; and how far
        from its true MNI position the anatomy is put.
        """
        grid = template_grid(12.0)
        brain = grid.positions()[template("brain").on(grid).data > 0.5]
        true = np.array([transform(path, brain) for path in self._true_paths()])
        found = np.array(
            [
                transform(np.linalg.inv(path), at)
                for path, at in zip(self._found_paths(), true, strict=True)
            ]
        )
        moved, left, misplaced = (
            float(np.linalg.norm(offsets, axis=-1).mean())
            for offsets in (true - true.mean(axis=0), found - found.mean(axis=0), found - brain)
        )
        return moved, left, misplaced

    def _fit(self) -> tuple[Geometry, Floats, Floats]:
        """The mask, and each voxel's mean and share of variance that the true responses explain."""
        assert self.person.mask is not None
        brain, options = (
            Geometry.load(self.person.mask),
            StudyOptions(**read_truth(self.study)["Options"]),
        )
        hrf = pd.read_csv(self.study / TRUTH / "hrf.tsv", sep="\t")[f"sub-{self.person.subject}"]
        names = list(study_truth.design(options)["trial_type"])
        series, designs, means = [], [], []
        for run in self.person.runs:
            events = pd.DataFrame(run.events or ())
            events.index = events["condition"].map(names.index)
            times = run.start_time + run.t_r * np.arange(options.dummy_scans, options.volumes)
            courses = study_truth.task_courses(options, events, hrf.to_numpy())
            drift = np.linalg.qr(np.vander(times - times.mean(), 3))[0]
            bold = read_series(run, brain)[options.dummy_scans :]
            design = courses[np.round(times / study_truth.TIME_STEP).astype(int)]
            series.append(bold - drift @ (drift.T @ bold))
            designs.append(design - drift @ (drift.T @ design))
            means.append(bold.mean(axis=0))
        bold, basis = np.vstack(series), np.linalg.qr(np.vstack(designs))[0]
        explained = ((basis.T @ bold) ** 2).sum(axis=0) / (bold**2).sum(axis=0)
        return brain, np.mean(means, axis=0), explained

    def in_template(self) -> tuple[Floats, float, float]:
        """Measures of the preprocessed images themselves, which must be in MNI space.

        How far in mm each system's responses lie from where they were planted; the share of the
        planted voxels' variance that the true responses explain; and the root mean square
        difference between the mean image and the true head, in percent.
        """
        brain, mean, explained = self._fit()
        positions = brain.coordinates()
        planted = read_volume(
            next(
                (self.study / TRUTH / f"sub-{self.person.subject}").glob("*task-images*dseg.nii.gz")
            )
        )
        labels, distances = planted.at(positions, order=0), []
        for system in range(1, int(planted.data.max()) + 1):
            centre = planted.grid.positions()[planted.data == system].mean(axis=0)
            near = np.linalg.norm(positions - centre, axis=1) < 30
            responding = near & (explained > np.percentile(explained[near], 99) / 2)
            distances.append(np.linalg.norm(positions[responding].mean(axis=0) - centre))
        true = head("bold", read_truth(self.study)["Options"]["voxel_size"]).at(positions)
        shaded = true[:, None] * np.column_stack([np.ones(len(true)), positions])
        residual = mean - shaded @ np.linalg.lstsq(shaded, mean)[0]
        return (
            np.array(distances),
            float(explained[labels > 0].mean()),
            100 * residual.std() / mean.mean(),
        )
