"""The files of the sources analysis: trial images, tables and maps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from boldscout.arrays import Floats, Integers
from boldscout.derivatives.images import write_labels, write_map
from boldscout.derivatives.names import group_file, label, subject_file
from boldscout.derivatives.tables import write_lookup, write_table
from boldscout.evaluation.sources import each_fit
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import Contrast
from boldscout.inputs.study import Participant
from boldscout.models.sources import TopographicSources

TRIALS = "desc-trials_glm.npz"
MODEL = "desc-sources_model.npz"
SUMMARY = "desc-sources_summary.tsv"
PROFILES = "desc-sources_profiles.tsv"
SUBJECTS = "desc-sources_subjects.tsv"
SCORES = "desc-sources_scores.tsv"
DIAGNOSTICS = "desc-sources_diagnostics.tsv"
SELECTION = "desc-sources_selection.tsv"
LABELS = "desc-sources_dseg"
PROBABILITIES = "desc-sources_probseg"
MAPS = "stat-fitted_desc-sources_statmap"
CONTRAST_MAP = "contrast-{name}_stat-{statistic}_desc-sources_statmap"
CONFIDENCE = 0.95
#: A source is drawn where its presence times its height, 1 at the centre, exceeds this.
_LEAST_SHARE = 0.25
_CONTRASTS = {
    "prob": "The posterior probability that the contrast is positive: near 0 where it is negative, "
    "and 0.5 where it is negligible or unknown. NaN outside the analysed voxels.",
    "thresholded": f"The contrast in percent where its sign has a probability above {CONFIDENCE}, "
    "and 0 elsewhere. NaN outside the analysed voxels.",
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
    "r_hat": "Rank-normalised split R-hat, at its worst. Near 1, the chains agree.",
    "ess": "The effective sample size, at its worst.",
    "n_sources": "A number of sources that was tried.",
    "chosen": "1 for the smallest number within a standard error of the best, which was used.",
    "held_out_error": "The squared error on held-out images, relative to that of no sources.",
}


@dataclass(frozen=True, eq=False)
class TrialImages:
    """One participant's trials or blocks, at the analysed voxels."""

    images: Floats  #: (trials, voxels), in percent signal change
    conditions: tuple[str, ...]  #: of each trial
    runs: Integers


class SourceWriter:
    """Participants who were fitted one by one share no source, so their numbers run on."""

    def __init__(
        self,
        root: Path,
        model: TopographicSources,
        people: Sequence[Participant],
        conditions: Sequence[str],
        shown: Sequence[Sequence[str]],
    ) -> None:
        """`shown` names the conditions that each participant has."""
        self.root, self.model, self.people, self.conditions = root, model, people, conditions
        self.task = people[0].task
        counts = each_fit(model, "n_sources_")
        self.apart = len(counts) > 1
        #: The conditions that each fit knows of.
        self.known = shown if self.apart else [conditions]
        self.firsts = np.cumsum([0, *counts])
        self.names = [f"source{index:02d}" for index in range(1, sum(counts) + 1)]

    def tables(self) -> None:
        write_lookup(self.root, self.task, "sources", self.names)
        sources = pd.DataFrame({"index": range(1, len(self.names) + 1), "name": self.names})
        weights = np.hstack(each_fit(self.model, "weights_")).T
        known = [np.isin(self.conditions, names) for names in self.known]
        weights[~np.repeat(known, np.diff(self.firsts), axis=0)] = np.nan
        profiles = pd.concat([sources, pd.DataFrame(weights, columns=self.conditions)], axis=1)
        about = "The source's height in this condition, in percent signal change."
        write_table(self._path(PROFILES), profiles, dict.fromkeys(self.conditions, about))
        preferred = np.take(self.conditions, np.nanargmax(weights, axis=1))
        summary = sources.assign(**self._places(), preferred=preferred)
        if self.apart:
            summary["participant_id"] = np.repeat(self._subjects(), np.diff(self.firsts))
        write_table(self._path(SUMMARY), summary, _COLUMNS, self._about_fit())
        if len(self.people) > 1 and not self.apart:
            self._subject_table(sources)

    def checks(self) -> None:
        """How well the chains mixed, and how the number of sources was chosen."""
        sizes = each_fit(self.model, "ess_")
        diagnostics = [
            [(name, value, sizes[at][name]) for name, value in r_hats.items()]
            for at, r_hats in enumerate(each_fit(self.model, "r_hat_"))
        ]
        self._fit_table(DIAGNOSTICS, diagnostics, ["quantity", "r_hat", "ess"])
        errors = [
            [(size, error, int(size == chosen)) for size, error in tried.items()]
            for tried, chosen in zip(
                each_fit(self.model, "held_out_error_"), np.diff(self.firsts), strict=True
            )
        ]
        self._fit_table(SELECTION, errors, ["n_sources", "held_out_error", "chosen"])

    def subject_maps(self, at: int, geometry: Geometry, contrasts: Sequence[Contrast]) -> None:
        stem = partial(subject_file, self.root, self.people[at])
        self._maps(stem, at, geometry, contrasts, slice(None))

    def group_maps(self, grid: Geometry, contrasts: Sequence[Contrast]) -> None:
        """The group's sources at the voxels that anyone has, all of which lie on `grid`."""
        assert grid.affine is not None
        indices = np.rint(apply_affine(np.linalg.inv(grid.affine), self.model.coords_)).astype(int)
        position = np.full(grid.mask.shape, -1)
        position[tuple(indices.T)] = np.arange(len(indices))
        geometry = Geometry(position >= 0, grid.affine)
        stem = partial(group_file, self.root, self.task, space=self.people[0].space)
        self._maps(stem, None, geometry, contrasts, position[geometry.mask])

    def _maps(
        self,
        stem: Callable[[str], Path],
        subject: int | None,
        geometry: Geometry,
        contrasts: Sequence[Contrast],
        order: Integers | slice,
    ) -> None:
        fit = (subject or 0) * self.apart
        (first, last), known = self.firsts[fit : fit + 2], self.known[fit]
        shares = self.model.basis_images(subject).T[order] * each_fit(self.model, "presence_")[fit]
        labels = np.where(shares.max(axis=1) > _LEAST_SHARE, first + shares.argmax(axis=1), -1)
        about: dict[str, Any] = {
            "Description": "The source whose presence times relative height is greatest, where "
            f"that exceeds {_LEAST_SHARE}."
        }
        write_labels(stem(LABELS), geometry, labels, self.names, about)
        shares /= shares.sum(axis=1, keepdims=True).clip(min=1)
        about = {
            "Description": "Each source's presence times its relative height, scaled down where "
            "they sum to more than 1.",
            "LabelMap": self.names[first:last],
        }
        write_map(stem(PROBABILITIES), geometry, shares, about)
        columns = np.isin(self.conditions, known)
        maps = self.model.predict(np.eye(len(columns))[columns], subject).T[order]
        about = {"Description": "The fitted response in percent.", "Conditions": list(known)}
        write_map(stem(MAPS), geometry, maps, about)
        for contrast in contrasts:
            if (own := contrast.weights(known)) is None:
                continue
            weights = np.zeros(len(columns))
            weights[columns] = own
            up = self.model.contrast_probability(weights, subject)[order]
            passed = np.where(np.maximum(up, 1 - up) > CONFIDENCE, maps @ own, 0)
            for statistic, values in (("prob", up), ("thresholded", passed)):
                ending = CONTRAST_MAP.format(name=label(contrast.name), statistic=statistic)
                about = {"Description": _CONTRASTS[statistic], "Contrast": contrast.expression}
                write_map(stem(ending), geometry, values, about, fill=np.nan)

    def _places(self) -> dict[str, Floats]:
        def joined(attribute: str) -> Floats:
            return np.concatenate(each_fit(self.model, attribute))

        columns = dict(zip("xyz", joined("centers_").T, strict=True))
        columns |= {"width": joined("widths_"), "presence": joined("presence_")}
        intervals = [*joined("center_intervals_").swapaxes(0, 1), joined("width_intervals_")]
        for name, ends in zip((*"xyz", "width"), intervals, strict=True):
            columns |= {f"{name}_low": ends[:, 0], f"{name}_high": ends[:, 1]}
        return columns

    def _subject_table(self, sources: pd.DataFrame) -> None:
        model, named = self.model, [f"weight_{condition}" for condition in self.conditions]
        values = np.dstack(
            [model.subject_centers_, model.subject_widths_, model.subject_weights_.swapaxes(1, 2)]
        )
        parts = [
            sources.assign(participant_id=who).join(
                pd.DataFrame(own, columns=[*"xyz", "width", *named])
            )
            for who, own in zip(self._subjects(), values, strict=True)
        ]
        about = "The participant's source's height in this condition, in percent signal change."
        write_table(self._path(SUBJECTS), pd.concat(parts), _COLUMNS | dict.fromkeys(named, about))

    def _fit_table(self, ending: str, rows: Sequence[Sequence[Any]], columns: list[str]) -> None:
        """Write the rows of each fit, if there are any."""
        table = pd.DataFrame([row for fit in rows for row in fit], columns=columns)
        if self.apart:
            table["participant_id"] = np.repeat(self._subjects(), list(map(len, rows)))
        if len(table):
            write_table(self._path(ending), table, _COLUMNS)

    def _about_fit(self) -> dict[str, Any]:
        inflation = np.concatenate(each_fit(self.model, "noise_inflation_")).round(3)
        return {
            "Hierarchical": len(self.people) > 1 and not self.apart,
            "Inference": self.model.inference,
            "Noise": self.model.noise,
            "NoiseInflation": dict(zip(self._subjects(), inflation, strict=True)),
        }

    def _subjects(self) -> list[str]:
        return [f"sub-{person.subject}" for person in self.people]

    def _path(self, ending: str) -> Path:
        return group_file(self.root, self.task, ending)
