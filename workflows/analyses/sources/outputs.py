"""The files of the sources analysis: trial images, tables and maps."""

from collections.abc import Callable, Sequence
from functools import partial
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.derivatives.images import write_labels, write_map
from boldscout.derivatives.names import group_file, label, subject_file
from boldscout.derivatives.tables import write_lookup, write_table
from boldscout.evaluation.source_maps import CONFIDENCE, LEAST_SHARE, SourceMaps
from boldscout.evaluation.source_tables import SourceTables
from boldscout.evaluation.sources import SCORES as SCORE_COLUMNS
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import Contrast
from boldscout.glm.trials import TrialImages
from boldscout.inputs.study import Participant
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.alignment import STABLE_PRESENCE

TRIALS = "desc-trials_glm.npz"
MODEL = "desc-sources_model.npz"
SUMMARY = "desc-sources_summary.tsv"
PROFILES = "desc-sources_profiles.tsv"
SUBJECTS = "desc-sources_subjects.tsv"
SCORES = "desc-sources_scores.tsv"
CURVES = "desc-sources_curves.tsv"
DIAGNOSTICS = "desc-sources_diagnostics.tsv"
SELECTION = "desc-sources_selection.tsv"
LABELS = "desc-sources_dseg"
PROBABILITIES = "desc-sources_probseg"
MAPS = "stat-fitted_desc-sources_statmap"
DISCREPANCY = "stat-discrepancy_desc-sources_statmap"
LEAST_SQUARES = "stat-ols_desc-sources_statmap"
CONTRAST_MAP = "contrast-{name}_stat-{statistic}_desc-sources_statmap"
_CONTRASTS = {
    "prob": "The posterior probability that the contrast is positive: near 0 where it is negative, "
    "and 0.5 where it is negligible or unknown. NaN outside the analysed voxels.",
    "thresholded": f"The sources' contrast where its sign has a probability above {CONFIDENCE}, "
    "and 0 elsewhere. As published, the sum of the sources whose own sign has. NaN outside the "
    "analysed voxels.",
}
_COLUMNS = {
    **{axis: f"The {axis} coordinate of the source's centre, in mm." for axis in "xyz"},
    "width": "The source's standard deviation in mm. Its FWHM is 2.355 times this.",
    "presence": "The posterior probability that the source is there.",
    **{
        f"{name}_{end}": f"The {end} end of the 90% interval of {name} in mm, given presence."
        for name in (*"xyz", "width")
        for end in ("low", "high")
    },
    "preferred": "The condition with the greatest weight.",
    "quantity": "What was watched. None depends on how the sources are numbered.",
    "converged": f"Whether the chains agree on this source: its r_hat is at most {R_HAT_LIMIT}.",
    "stable": f"Whether the source is in at least {STABLE_PRESENCE:.0%} of all draws, and the "
    "chains do not disagree on it. Interpret only these.",
    "method": "Sources, or a baseline's features and classifier.",
    "r_hat": "Rank-normalised split R-hat, at its worst. Near 1, the chains agree.",
    "ess": "The effective sample size, at its worst.",
    "n_sources": "A number of sources that was tried.",
    "chosen": "1 for the smallest number within a standard error of the best.",
    "held_out_error": "The squared error on held-out images, relative to that of no sources.",
}


def write_scores(
    root: Path, people: Sequence[Participant], ending: str, table: pd.DataFrame
) -> None:
    names = [f"sub-{people[subject].subject}" for subject in table["subject"]]
    table = table.drop(columns="subject")
    table.insert(0, "participant_id", names)
    write_table(group_file(root, people[0].task, ending), table, _COLUMNS | SCORE_COLUMNS)


class SourceWriter:
    def __init__(
        self,
        root: Path,
        model: TopographicSources,
        people: Sequence[Participant],
        conditions: Sequence[str],
        modulators: Sequence[str],
        shown: Sequence[Sequence[str]],
    ) -> None:
        """`shown` names the conditions and modulators that each participant has."""
        self.root, self.model, self.people, self.task = root, model, people, people[0].task
        self.conditions = [*conditions, *modulators]
        names = [f"sub-{person.subject}" for person in people]
        self.tables = SourceTables(model, names, self.conditions, shown, len(modulators))
        self.unit = "z-scores" if model.published else "percent signal change"

    def write_tables(self) -> None:
        tables, path = self.tables, partial(group_file, self.root, self.task)
        hierarchical = len(self.people) > 1 and not tables.apart
        write_lookup(self.root, self.task, "sources", tables.names)
        about = f"The source's height in {self.unit}, in this condition or per unit of it."
        write_table(path(PROFILES), tables.profiles(), dict.fromkeys(self.conditions, about))
        about_fit = {
            "Hierarchical": hierarchical,
            "Published": self.model.published,
            "Inference": self.model.inference,
            "Noise": self.model.noise,
            "NoiseInflation": tables.noise_inflation(),
        }
        write_table(path(SUMMARY), tables.summary(), _COLUMNS, about_fit)
        if hierarchical:
            about = f"The participant's source's height in this condition, in {self.unit}."
            weights = {f"weight_{condition}": about for condition in self.conditions}
            write_table(path(SUBJECTS), tables.subjects(), _COLUMNS | weights)
        for ending, table in ((DIAGNOSTICS, tables.diagnostics()), (SELECTION, tables.selection())):
            if len(table):
                write_table(path(ending), table, _COLUMNS)

    def write_subject_maps(
        self, subject: int, geometry: Geometry, contrasts: Sequence[Contrast]
    ) -> None:
        stem = partial(subject_file, self.root, self.people[subject])
        self._write_maps(stem, subject, geometry, contrasts)

    def write_least_squares(self, subject: int, geometry: Geometry, trials: TrialImages) -> None:
        about = {
            "Description": f"Each voxel's own regression on the trial images, in {self.unit}.",
            "Conditions": trials.covariates,
        }
        stem = subject_file(self.root, self.people[subject], LEAST_SQUARES)
        write_map(stem, geometry, trials.least_squares(), about)

    def write_group_maps(self, grid: Geometry, contrasts: Sequence[Contrast]) -> None:
        """The group's sources at the voxels that anyone has, all of which lie on `grid`."""
        stem = partial(group_file, self.root, self.task, space=self.people[0].space)
        self._write_maps(stem, None, grid, contrasts)

    def _write_maps(
        self,
        stem: Callable[[str], Path],
        subject: int | None,
        grid: Geometry,
        contrasts: Sequence[Contrast],
    ) -> None:
        known, names = self.tables.known[(subject or 0) * self.tables.apart], self.tables.names
        maps = SourceMaps(self.model, subject, grid, self.conditions, known)
        labels, shares = maps.labels_and_shares()
        about: dict[str, Any] = {
            "Description": "The stable source whose presence times relative height is greatest, "
            f"where that exceeds {LEAST_SHARE}. If none is stable, any source."
        }
        write_labels(stem(LABELS), maps.geometry, labels, names, about)
        about = {
            "Description": "Each source's presence times its relative height, scaled down where "
            "they sum to more than 1.",
            "LabelMap": names[maps.sources],
        }
        write_map(stem(PROBABILITIES), maps.geometry, shares, about)
        about = {"Description": f"The fitted response in {self.unit}.", "Conditions": list(known)}
        write_map(stem(MAPS), maps.geometry, maps.fitted, about)
        if subject is not None and not self.model.published:
            about["Description"] = "The part of the fitted response that is no source's."
            write_map(stem(DISCREPANCY), maps.geometry, maps.discrepancy, about)
        for contrast in contrasts:
            if (weights := contrast.weights(known)) is None:
                continue
            for statistic, values in zip(_CONTRASTS, maps.contrast(weights), strict=True):
                ending = CONTRAST_MAP.format(name=label(contrast.name), statistic=statistic)
                about = {"Description": _CONTRASTS[statistic], "Contrast": contrast.expression}
                write_map(stem(ending), maps.geometry, values, about, fill=nan)
