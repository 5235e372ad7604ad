"""Writing the participant level's results. `derivatives.effects` reads them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Booleans, Floats
from boldscout.derivatives import effects as files
from boldscout.derivatives.archive import write_archive
from boldscout.derivatives.effects import ContrastMap, SubjectEffects
from boldscout.derivatives.images import write_map
from boldscout.derivatives.names import label, labels, subject_file
from boldscout.derivatives.tables import write_table
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import Contrast
from boldscout.glm.subject import Activated, SubjectFit
from boldscout.inputs.study import Participant

_ENTITY_ORDER = ("ses", "task", "acq", "ce", "rec", "dir", "run", "space")


@dataclass(frozen=True)
class EffectWriter:
    root: Path
    participant: Participant
    analysed: Geometry

    def masks(self, responsive: Booleans, description: str, **metadata: Any) -> None:
        about = "The brain voxels that were analysed: within --mask and outside --exclude-mask."
        everywhere = np.ones(self.analysed.n_voxels, dtype=bool)
        self._map(files.ANALYSED_MASK, everywhere, Type="ROI", Description=about)
        self._map(
            files.RESPONSIVE_MASK, responsive, Type="ROI", Description=description, **metadata
        )

    def effects(self, effects: SubjectEffects, profiles: Floats) -> None:
        """The group level reads `profiles`; see `SubjectFit.profiles`."""
        names = labels(effects.conditions)
        for condition, name, values in zip(
            effects.conditions, names, effects.values.T, strict=True
        ):
            ending = f"contrast-{name}_stat-effect_statmap"
            about = "The response to one condition."
            self._map(ending, values, Description=about, Contrast=condition, Condition=condition)
        write_archive(self._path(files.EFFECTS), {"all": replace(effects, values=profiles)})

    def repeats(self, conditions: tuple[str, ...], values: Floats) -> None:
        """The (repeats, responsive voxels, conditions) effects of run- or session-level maps."""
        repeats = [SubjectEffects(conditions, repeat) for repeat in values]
        write_archive(self._path(files.REPEATS), repeats)

    def contrasts(self, maps: Sequence[ContrastMap], contrasts: Sequence[Contrast]) -> None:
        """All maps in one archive, and those that were asked for as images."""
        write_archive(self._path(files.CONTRASTS), list(maps))
        label_of = {
            contrast.expression: label(contrast.name)
            for contrast in contrasts
            if contrast.requested
        }
        for found in (found for found in maps if found.expression in label_of):
            about: dict[str, Any] = {
                "Contrast": found.expression,
                "ContrastExpression": found.expression,
            }
            for statistic, values in (("effect", found.effect), ("t", found.t)):
                ending = f"contrast-{label_of[found.expression]}_stat-{statistic}_statmap"
                stem = self._path(ending, found.entities)
                # A contrast of one condition has its effect map already.
                if values is not None and not stem.with_suffix(".json").exists():
                    dof = {"DegreesOfFreedom": found.dof} if statistic == "t" else {}
                    write_map(stem, self.analysed, values, about | dof, names=[found.expression])

    def model(self, fit: SubjectFit) -> None:
        """The F map, the HRF, the design, the null maps and the sufficient statistics."""
        null = "no condition has an effect"
        null += " beyond its task's baseline" if fit.has_baselines else ""
        self._map(
            files.F_MAP,
            fit.voxels.f,
            Description=f"The F statistic of the hypothesis that {null}.",
            DegreesOfFreedom=[fit.voxels.rank, fit.voxels.dof],
        )
        write_archive(self._path(files.HRF), fit.hrf)
        write_table(
            self._path("desc-glm_hrf.tsv"),
            pd.DataFrame({"time": fit.hrf.basis.times, "response": fit.hrf.curve}).iloc[::5],
            {"time": "Seconds after the event.", "response": "The response to a unit impulse."},
            {"PeakTime": fit.hrf.peak_time, "LearnedFromVoxels": fit.n_hrf_voxels},
        )
        designs = [
            {
                "entities": run.entities,
                "t_r": design.t_r,
                "conditions": design.conditions,
                "regressors": (design.regressors @ fit.hrf.weights).astype(np.float32),
                "n_nuisance": design.nuisance.shape[1],
            }
            for run, design in zip(self.participant.runs, fit.designs, strict=True)
        ]
        write_archive(self._path(files.DESIGN), designs)
        if fit.null_maps is not None:
            write_archive(self._path(files.NULL_MAPS), fit.null_maps.astype(np.float16))
        if fit.statistics is not None:
            write_archive(self._path(files.STATISTICS), fit.statistics)

    def activated(self, found: Activated, p: float) -> None:
        about = (
            "Analysed voxels in which the mean of all conditions is above the baseline (t test)."
        )
        self._map(
            files.ACTIVATED_MASK, found.mask, Type="ROI", Description=about, PValueThreshold=p
        )
        if found.statistics is not None:
            write_archive(self._path(files.ACTIVATED_STATISTICS), found.statistics)

    def _map(self, ending: str, values: Floats | Booleans, **metadata: Any) -> None:
        name = metadata.get("Contrast", ending)
        write_map(self._path(ending), self.analysed, values, metadata, names=[name])

    def _path(self, ending: str, entities: dict[str, str] | None = None) -> Path:
        if not entities:
            return subject_file(self.root, self.participant, ending)
        person = self.participant
        known = {**entities, "task": person.task, "space": person.space}
        parts = [f"{key}-{known[key]}" for key in _ENTITY_ORDER if known.get(key)]
        session = f"ses-{entities['ses']}" if "ses" in entities else ""
        subject = f"sub-{person.subject}"
        return self.root / subject / session / "func" / "_".join([subject, *parts, ending])
