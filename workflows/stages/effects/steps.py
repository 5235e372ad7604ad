"""The steps that estimate a participant's effects from runs, or collect them from maps."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from boldscout.arrays import Booleans, Floats
from boldscout.derivatives.effect_writers import EffectWriter
from boldscout.derivatives.effects import (
    ContrastMap,
    Level,
    SubjectEffects,
)
from boldscout.errors import warn
from boldscout.geometry import Geometry
from boldscout.glm.baselines import maps_without_baselines
from boldscout.glm.contrasts import Contrast
from boldscout.glm.repeats import average_repeats, contrast_effect, stack_repeats
from boldscout.glm.responsiveness import SIGNAL_KEPT, responsive_voxels
from boldscout.glm.subject import SubjectFit, fit_subject
from boldscout.inputs.images import read_voxels
from boldscout.inputs.study import EffectMap, Participant
from boldscout.phrases import quoted
from boldscout.preprocess.regions import select_voxels
from boldscout.quality.maps import screen_maps
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision
from boldscout.workflows.stages.participant_runs import RunLoading, load_runs, name_of

_USUAL_PEAKS = (3.0, 8.0)  # s; an HRF that peaks outside these suggests shifted onsets
_RUN_ENTITIES = ("ses", "acq", "ce", "rec", "dir", "run")


def fit_runs(
    out: Path,
    *,
    participant: Participant,
    contrasts: Sequence[Contrast],
    baselines: Mapping[str, str],
    loading: RunLoading,
    hrf_model: str,
    mask_p: float,
    activation_p: float | None,
    as_published: bool,
) -> None:
    who = name_of(participant)
    analysed, runs = load_runs(participant, loading)
    groups = _groups([run.entities for run in participant.runs], participant.task)
    with tempfile.TemporaryDirectory(prefix="_series", dir=out) as scratch:
        fit = fit_subject(
            runs,
            Path(scratch),
            mask_p=mask_p,
            hrf_model=hrf_model,
            high_pass=loading.high_pass,
            contrasts=contrasts,
            run_groups=[members for _, _, members in groups],
            where=who,
            activation_p=activation_p,
            baselines=[baselines.get(run.entities.get("task", "")) for run in participant.runs],
        )
    _warn_about_fit(fit, participant, mask_p, as_published)
    if hrf_model == "learned" and not fit.n_hrf_voxels:
        describe_outcome(out, "Where too few voxels responded clearly, the canonical HRF was used.")
    writer = EffectWriter(out, participant, analysed)
    about = "Analysed voxels in which the omnibus F test finds a response to some condition."
    writer.masks(fit.responsive, about, PValueThreshold=mask_p)
    writer.effects(SubjectEffects(fit.voxels.conditions, fit.voxels.effects), fit.profiles)
    writer.model(fit)
    if fit.activated and activation_p:
        writer.activated(fit.activated, activation_p)
    found = [
        ContrastMap(expression, level, entities, estimate.effect, estimate.t, estimate.dof)
        for (level, entities, _), estimates in zip(groups, fit.group_contrasts, strict=True)
        for expression, estimate in estimates.items()
    ]
    _write_contrasts(writer, found, contrasts)


def collect_maps(
    out: Path,
    *,
    participant: Participant,
    contrasts: Sequence[Contrast],
    baselines: Mapping[str, str],
    mask: Path | None,
    exclude_mask: Path | None,
    mask_p: float,
) -> None:
    assert participant.mask is not None
    brain, sources = Geometry.load(participant.mask), participant.effect_maps
    analysed = brain.restrict(select_voxels(brain, mask, exclude_mask, name_of(participant))[0])
    maps = [read_voxels(source.image, analysed)[0] for source in sources]

    def stack(chosen: Sequence[int]) -> tuple[tuple[str, ...], Floats]:
        names = [sources[index].condition for index in chosen]
        return stack_repeats([maps[index] for index in chosen], names)

    conditions, given = stack(range(len(sources)))
    as_given = SubjectEffects(conditions, average_repeats(given))
    profiles = repeats = _comparable(sources, maps, baselines)
    if parts := _read_parts(participant, analysed):
        repeats = _comparable(*parts, baselines)
    writer = EffectWriter(out, participant, analysed)
    responsive = _mask_from_repeats(out, writer, repeats, mask_p)
    writer.effects(as_given, average_repeats(profiles))
    if len(repeats) > 1:
        writer.repeats(conditions, repeats[:, responsive])
    found = []
    for level, entities, chosen in _groups(
        [source.entities for source in sources], participant.task
    ):
        shown, part = stack(chosen)
        effects = average_repeats(part)
        for contrast in contrasts:
            if (weights := contrast.weights(shown)) is not None:
                effect = contrast_effect(effects, weights)
                found.append(ContrastMap(contrast.expression, level, entities, effect))
    _write_contrasts(writer, found, contrasts)


def _read_parts(
    participant: Participant, analysed: Geometry
) -> tuple[list[EffectMap], list[Floats]] | None:
    """The runs' or sessions' maps that the pooled ones hold, each with its pooled map."""
    sources = participant.effect_maps
    if not any(source.parts for source in sources):
        return None
    parts = [(source, path) for source in sources for path in source.parts or [source.image]]
    maps = [read_voxels(path, analysed)[0] for _, path in parts]
    screened = screen_maps(maps.__getitem__, range(len(maps)))
    if screened.valid.all() and all(quality.size for quality in screened.maps):
        return [source for source, _ in parts], maps
    warn(
        f"{name_of(participant)}: only the pooled maps are used, and no repeats, because a map "
        "of a run or session is empty or lacks some of their voxels."
    )
    return None


def _comparable(
    sources: Sequence[EffectMap], maps: Sequence[Floats], baselines: Mapping[str, str]
) -> Floats:
    """The maps as (repeats, voxels, conditions), less the baselines of joined tasks."""
    names = [source.condition for source in sources]
    if baselines:
        of_maps = [baselines.get(source.entities["task"]) for source in sources]
        maps = list(maps_without_baselines(maps, names, of_maps))
    return stack_repeats(maps, names)[1]


def _mask_from_repeats(out: Path, writer: EffectWriter, repeats: Floats, mask_p: float) -> Booleans:
    """Write the masks, and say how the responsive one was made."""
    found = responsive_voxels(repeats, mask_p)
    if found.why_all:
        about = f"All analysed voxels were kept, because {found.why_all}."
        writer.masks(found.mask, about)
    else:
        about = (
            "Voxels counted as responsive if an F test of their effects against the scatter of the "
            f"repeated maps gave p ≤ {mask_p:g}, or if a mixture model of all voxels' F values "
            "made a response more probable than none."
        )
        writer.masks(found.mask, about, PValueThreshold=mask_p)
    describe_outcome(out, about)
    record_decision(
        out,
        "responsive_mask",
        "all voxels" if found.why_all else "from repeats",
        n_repeats=len(repeats),
        share_of_voxels=found.share,
        share_of_signal=found.signal_kept,
        least_share_of_signal=SIGNAL_KEPT,
    )
    return found.mask


def _groups(
    entities: Sequence[Mapping[str, str]], task: str
) -> list[tuple[Level, dict[str, str], list[int]]]:
    """The subject, each session and each run, with the positions of their runs or maps."""
    keys: dict[Level, tuple[str, ...]] = {"subject": (), "session": ("ses",), "run": _RUN_ENTITIES}
    groups: dict[tuple[Level, tuple[tuple[str, str], ...]], list[int]] = {}
    for level, wanted in keys.items():
        for index, parts in enumerate(entities):
            if parts.get("task", task) != task:  # joined: acq- keeps the tasks' runs apart
                parts = {**parts, "acq": parts["task"] + parts.get("acq", "")}
            if level != "session" or "ses" in parts:
                shared = tuple((key, parts[key]) for key in wanted if key in parts)
                groups.setdefault((level, shared), []).append(index)
    return [(level, dict(shared), members) for (level, shared), members in groups.items()]


def _write_contrasts(
    writer: EffectWriter, maps: Sequence[ContrastMap], contrasts: Sequence[Contrast]
) -> None:
    estimated = {found.expression for found in maps}
    if lacking := [one.expression for one in contrasts if one.expression not in estimated]:
        warn(f"{name_of(writer.participant)} lacks a condition of the contrast {quoted(lacking)}.")
    writer.contrasts(maps, contrasts)


def _warn_about_fit(
    fit: SubjectFit, participant: Participant, mask_p: float, as_published: bool
) -> None:
    who, peak = name_of(participant), fit.hrf.peak_time
    if unseen := sorted(set(participant.conditions) - set(fit.voxels.conditions)):
        warn(f"{who}: no event of {quoted(unseen)} falls within a run, so there is no effect.")
    if not fit.responsive.any():
        warn(f"{who}: no voxel responds at --mask-p {mask_p:g}.")
    if not _USUAL_PEAKS[0] <= peak <= _USUAL_PEAKS[1]:
        # That model learns an HRF of its own, which cannot begin before the onset.
        caveat = ", but the published model of systems may not" if as_published else ""
        warn(
            f"{who}: the response peaks at {peak:.1f} s, where 4 to 6 s is usual, so the onsets "
            f"may be shifted: about {abs(peak - 5):.0f} s too {'late' if peak < 5 else 'early'}. "
            f"The GLM allows for this{caveat}. Check whether the onsets count from the first saved "
            "volume."
        )
