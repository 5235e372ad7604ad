"""What the participant level leaves for the group level, and how to read it.

The readers serve a study of time series and a dataset of effect maps alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.derivatives.archive import read_archive
from boldscout.derivatives.names import find_image, subject_file
from boldscout.errors import InputError, Problem
from boldscout.geometry import Geometry
from boldscout.glm.hrf import Hrf
from boldscout.glm.repeats import average_repeats
from boldscout.glm.responsiveness import noise_covariance
from boldscout.glm.statistics import SufficientStatistics
from boldscout.inputs.study import Participant

Level = Literal["subject", "session", "run"]

RESPONSIVE_MASK = "desc-responsive_mask"
ANALYSED_MASK = "desc-analysed_mask"
#: The voxels of the stimulus-against-fixation contrast, and their sufficient statistics.
ACTIVATED_MASK = "desc-activated_mask"
ACTIVATED_STATISTICS = "desc-activated_glm.npz"
F_MAP = "contrast-omnibus_stat-F_statmap"
EFFECTS = "desc-effects_glm.npz"
REPEATS = "desc-repeats_glm.npz"
CONTRASTS = "desc-contrasts_glm.npz"
STATISTICS = "desc-statistics_glm.npz"
HRF = "desc-hrf_glm.npz"
DESIGN = "desc-design_glm.npz"
NULL_MAPS = "desc-null_glm.npz"


@dataclass(frozen=True)
class EffectFiles:
    """One participant's files for one task. Pass it to a step, and read it there."""

    subject: str
    responsive_mask: Path
    analysed_mask: Path  #: the brain, within --mask and outside --exclude-mask
    effects: Path
    contrasts: Path
    statistics: Path | None  #: None for effect maps, or if no voxel responds
    hrf: Path | None  #: None for effect maps
    repeats: Path | None = None  #: only for effect maps, if a condition has several
    null_maps: Path | None = None  #: only for time series, and not from the first release


@dataclass(frozen=True, eq=False)
class SubjectEffects:
    """Effects, NaN where a condition was not shown. Effect maps come without the last three."""

    conditions: tuple[str, ...]
    values: Floats  #: (voxels, conditions)
    covariance: Floats | None = None  #: (conditions, conditions), per unit of noise variance
    noise_variance: Floats | None = None  #: (voxels,)
    dof: int | None = None

    def aligned(self, conditions: Sequence[str]) -> Self:
        """The same with one column for each of `conditions`, in their order."""
        position = {name: at for at, name in enumerate(self.conditions)}
        columns = [position.get(name, -1) for name in conditions]
        values = np.pad(self.values, ((0, 0), (0, 1)), constant_values=np.nan)[:, columns]
        covariance = self.covariance
        if covariance is not None:
            padded = np.pad(covariance, (0, 1), constant_values=np.nan)
            covariance = padded[np.ix_(columns, columns)]
        return replace(self, conditions=tuple(conditions), values=values, covariance=covariance)


@dataclass(frozen=True, eq=False)
class ContrastMap:
    """One contrast at the analysed voxels, from all of a subject's runs, a session or a run."""

    expression: str
    level: Level
    entities: dict[str, str]  #: ses, run and the like; empty at the subject level
    effect: Floats
    t: Floats | None = None  #: None for effect maps
    dof: float | None = None


def effect_files(
    output_dir: Path, participant: Participant, *, activated: bool = False
) -> EffectFiles:
    """Call once the participant level has published.

    With `activated`, the voxels of the stimulus-against-fixation mask count as the responsive ones.
    """

    def image(ending: str) -> Path:
        stem = subject_file(output_dir, participant, ending)
        if (found := find_image(stem)) is None:
            raise Problem(stem, "it has not been made", "Run the participant level").error()
        return found

    def optional(ending: str) -> Path | None:
        path = subject_file(output_dir, participant, ending)
        return path if path.exists() else None

    return EffectFiles(
        participant.subject,
        image(ACTIVATED_MASK if activated else RESPONSIVE_MASK),
        image(ANALYSED_MASK),
        subject_file(output_dir, participant, EFFECTS),
        subject_file(output_dir, participant, CONTRASTS),
        optional(ACTIVATED_STATISTICS if activated else STATISTICS),
        optional(HRF),
        optional(REPEATS),
        optional(NULL_MAPS),
    )


def read_geometry(files: EffectFiles, *, whole_brain: bool = False) -> Geometry:
    """The responsive voxels or, with `whole_brain`, all that were analysed."""
    return Geometry.load(files.analysed_mask if whole_brain else files.responsive_mask)


def read_effects(files: EffectFiles, *, whole_brain: bool = False) -> SubjectEffects:
    """Effects at the voxels of `read_geometry`.

    Those of the whole brain are the published maps, and have no covariance. Those of responsive
    voxels come from the sufficient statistics, whose voxels are whitened alike and so share one.
    """
    if files.statistics is not None and not whole_brain:
        return _from_statistics(read_statistics(files))
    effects: SubjectEffects = read_archive(files.effects)["all"]
    if whole_brain:
        return effects
    responsive = read_geometry(files).mask[read_geometry(files, whole_brain=True).mask]
    return replace(effects, values=effects.values[responsive])


def read_halves(files: EffectFiles) -> tuple[SubjectEffects, SubjectEffects] | None:
    """Responsive voxels' effects in two independent halves of the runs, or of repeated maps.

    None if there is only one run, or one map of each condition.
    """
    if files.statistics is None:
        if not (repeats := _stored_repeats(files)):
            return None
        first, second = (
            average_repeats(np.array([repeat.values for repeat in repeats[half::2]]))
            for half in (0, 1)
        )
        return replace(repeats[0], values=first), replace(repeats[0], values=second)
    statistics = read_statistics(files)
    if not statistics.has_halves:
        return None
    return _from_statistics(statistics.half(0)), _from_statistics(statistics.half(1))


def read_repeats(files: EffectFiles, conditions: Sequence[str] | None = None) -> Floats | None:
    """(repeats, responsive voxels, conditions) of run- or session-level effect maps.

    The columns are `conditions`, by default the subject's own, and NaN where a repeat lacks one.
    Half h of `read_halves` is the mean of `repeats[h::2]`. None for time series, and if there is
    one map of each condition.
    """
    if not (repeats := _stored_repeats(files)):
        return None
    return np.array([repeat.aligned(conditions or repeat.conditions).values for repeat in repeats])


def read_effects_with_noise(files: EffectFiles, conditions: Sequence[str]) -> SubjectEffects:
    """`read_effects` for `conditions`. Effect maps get a covariance too, if repeats show one."""
    effects, repeats = read_effects(files), read_repeats(files)
    if repeats is not None:
        effects = replace(effects, covariance=noise_covariance(repeats))
    return effects.aligned(conditions)


def read_statistics(files: EffectFiles) -> SufficientStatistics:
    """The sufficient statistics of the responsive voxels."""
    if files.statistics is None:
        raise InputError(f"sub-{files.subject} has no time series of responsive voxels.")
    statistics: SufficientStatistics = read_archive(files.statistics)
    return statistics


def read_hrf(files: EffectFiles) -> Hrf:
    """The response shape that the effects were estimated with."""
    if files.hrf is None:
        raise InputError(f"sub-{files.subject} has effect maps, and so no response shape.")
    hrf: Hrf = read_archive(files.hrf)
    return hrf


def read_null_maps(files: EffectFiles) -> Floats:
    """(maps, analysed voxels): t maps of made-up regressors in the GLM's residuals."""
    if files.null_maps is None:
        raise InputError(f"sub-{files.subject} has no residuals of time series.")
    maps: Floats = read_archive(files.null_maps)
    return maps


def read_contrast(
    files: EffectFiles, expression: str, level: Level = "subject"
) -> list[ContrastMap]:
    """Maps at the analysed voxels of one of `glm.contrasts.task_contrasts`, by its expression.

    There is one for the subject, or for each session or run, that has the conditions it needs.
    A study without sessions counts as one session.
    """
    maps: list[ContrastMap] = read_archive(files.contrasts)
    if level == "session" and not any(found.level == "session" for found in maps):
        level = "subject"
    return [found for found in maps if (found.expression, found.level) == (expression, level)]


def _stored_repeats(files: EffectFiles) -> Sequence[SubjectEffects]:
    """A folder of the first release holds only the means of two halves, which serve as two."""
    if files.repeats is not None:
        return list(read_archive(files.repeats))
    return () if files.hrf else read_archive(files.effects).get("halves") or ()


def _from_statistics(statistics: SufficientStatistics) -> SubjectEffects:
    fit = statistics.effects()
    return SubjectEffects(fit.conditions, fit.values, fit.covariance, fit.noise_variance, fit.dof)
