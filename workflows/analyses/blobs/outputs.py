"""The files of the blobs analysis."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.effects import EffectFiles, read_effects, read_geometry
from boldscout.derivatives.images import write_labels, write_map
from boldscout.derivatives.names import group_file, label, subject_file
from boldscout.derivatives.tables import write_lookup, write_table
from boldscout.evaluation import blob_maps
from boldscout.evaluation import blob_tables as tables
from boldscout.evaluation.blob_images import BlobImages
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant
from boldscout.models.blobs import ActivationBlobs
from boldscout.workflows.analyses.blobs.columns import COLUMNS

MODEL = "desc-blobs_model.npz"
SUMMARY = "desc-blobs_summary.tsv"
PROFILES = "desc-blobs_profiles.tsv"
MAPS = "desc-blobs_maps.tsv"
GROUPS = "desc-blobs_groups.tsv"
DIFFERENCES = "desc-blobs_differences.tsv"
COMPARISON = "desc-blobs_comparison.tsv"
LABELS = "desc-blobs_dseg"
PROBABILITIES = "desc-blobs_probseg"


@dataclass(frozen=True, eq=False)
class BlobFit:
    """The blobs of one contrast: in the group or, outside a common space, in one person."""

    model: ActivationBlobs
    images: BlobImages
    contrast_name: str
    subject: str | None

    @property
    def columns(self) -> dict[str, str]:
        whose = {"participant_id": f"sub-{self.subject}"} if self.subject else {}
        return {"contrast": self.images.contrast, **whose}


class BlobWriter:
    """Fits share no blob, so the numbers of their blobs run on."""

    def __init__(self, root: Path, fits: Sequence[BlobFit], people: Sequence[Participant]) -> None:
        self.root, self.fits, self.people, self.task = root, fits, people, people[0].task
        ends = np.cumsum([fit.model.n_blobs_ for fit in fits])
        self.rows = dict(zip(fits, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.names = [f"blob{index:02d}" for index in range(1, ends[-1] + 1)]
        self.blobs = pd.DataFrame({"index": np.arange(ends[-1]) + 1, "name": self.names})

    def tables(self) -> None:
        write_lookup(self.root, self.task, "blobs", self.names)
        about = {"Fits": [self._save_model(fit) for fit in self.fits]}
        self._table(SUMMARY, tables.summary_table, about)
        self._table(MAPS, tables.maps_table)
        self._table(GROUPS, tables.groups_table)
        self._table(DIFFERENCES, tables.differences_table)

    def comparison(self, scores: Sequence[pd.DataFrame]) -> None:
        if scores:
            write_table(self._path(COMPARISON), pd.concat(scores), COLUMNS)

    def profiles(self, effects: Sequence[EffectFiles], conditions: Sequence[str]) -> None:
        def of_subjects(fit: BlobFit) -> Iterator[tuple[str, Geometry, Floats]]:
            for files in (files for files in effects if fit.images.of(files.subject)):
                values = read_effects(files, whole_brain=True).aligned(conditions).values
                yield files.subject, read_geometry(files, whole_brain=True), values

        parts = [blob_maps.blob_profiles(f.model, f.images, of_subjects(f)) for f in self.fits]
        means = pd.DataFrame(np.concatenate(parts), columns=conditions)
        about = "The condition's mean effect within the blob, in the participants who have it."
        table = pd.concat([self.blobs, means], axis=1)
        write_table(self._path(PROFILES), table, dict.fromkeys(conditions, about))

    def maps(self) -> None:
        for person in self.people:
            self._maps(partial(subject_file, self.root, person), person.subject)
        if not self.fits[0].subject:
            self._maps(partial(group_file, self.root, self.task, space=self.people[0].space), None)

    def _path(self, ending: str) -> Path:
        return group_file(self.root, self.task, ending)

    def _fits_of(self, subject: str | None) -> list[BlobFit]:
        return [fit for fit in self.fits if fit.images.of(subject)]

    def _save_model(self, fit: BlobFit) -> dict[str, Any]:
        """Returns what the summary's sidecar says of the fit."""
        whose = f"sub-{fit.subject}_" if fit.subject else ""
        own = f"{whose}contrast-{label(fit.contrast_name)}_{MODEL}"
        path = self._path(MODEL if fit is self.fits[0] else own)
        fit.model.save(path)
        return {
            "Contrast": fit.images.contrast,
            "Participant": fit.subject,
            "Model": path.name,
            "Indices": self.rows[fit] + 1,
            "Maps": fit.images.names,
            "MapLevel": fit.images.level,
            "GroupedBy": fit.images.grouping,
            "Published": fit.model.published,
            "RandomEffects": fit.model.random_effects,
            "Sweeps": fit.model.n_iter_,
            "Affine": fit.images.affine,
        }

    def _table(
        self,
        ending: str,
        make: Callable[[ActivationBlobs, BlobImages], pd.DataFrame | None],
        metadata: dict[str, Any] | None = None,
    ) -> None:
        parts = []
        for fit in self.fits:
            if (table := make(fit.model, fit.images)) is not None:
                blobs = self.blobs.iloc[self.rows[fit][table.index]].set_axis(table.index)
                parts.append(pd.concat([blobs, table], axis=1).assign(**fit.columns))
        if parts:
            table = pd.concat(parts).sort_values("index", kind="stable")
            write_table(self._path(ending), table, COLUMNS, metadata)

    def _maps(self, stem: Callable[[str], Path], subject: str | None) -> None:
        if not (fits := self._fits_of(subject)):
            return
        geometry = fits[0].images.geometry(subject)
        rows = np.concatenate([self.rows[fit] for fit in fits])
        by_fit = [blob_maps.blob_shares(fit.model, fit.images, subject) for fit in fits]
        labels, shares = blob_maps.segmentation(by_fit, rows)
        about: dict[str, Any] = {
            "Description": "The blob that the voxel most often lies in, if that is in more than "
            f"{blob_maps.LEAST_SHARE:.0%} of the maps."
        }
        write_labels(stem(LABELS), geometry, labels, self.names, about)
        about = {
            "Description": "The expected share of maps in which the voxel lies in each blob, "
            "scaled down where blobs overlap so as to sum to 1 at most.",
            "LabelMap": [self.names[row] for row in rows],
        }
        write_map(stem(PROBABILITIES), geometry, shares, about)
        for fit in fits:
            meaning = "The posterior probability that the voxel lies in a blob, of either sign"
            _write_statistic(stem, fit, subject, "prob", fit.model.activation_probability_, meaning)
            meaning = "The posterior mean of the blobs' surface, above the background"
            _write_statistic(stem, fit, subject, "fitted", fit.model.fitted_, meaning)


def _write_statistic(
    stem: Callable[[str], Path],
    fit: BlobFit,
    subject: str | None,
    statistic: str,
    volumes: Floats,
    meaning: str,
) -> None:
    """A volume for each of a person's maps, or the mean of all for the group."""
    geometry, chosen = fit.images.geometry(subject), fit.images.of(subject)
    about = {
        "Description": f"{meaning}, {'in each of' if subject else 'averaged over'} the maps.",
        "Contrast": fit.images.contrast,
        "Maps": [fit.images.names[at] for at in chosen],
    }
    ending = f"contrast-{label(fit.contrast_name)}_stat-{statistic}_desc-blobs_statmap"
    write_map(stem(ending), geometry, blob_maps.statistic_map(volumes, fit.images, subject), about)
