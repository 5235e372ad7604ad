"""The participant level after preprocessing: effects, the responsive mask and contrasts."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from boldscout.derivatives.effect_writers import EffectWriter
from boldscout.derivatives.effects import (
    ContrastMap,
    Level,
    SubjectEffects,
    effect_files,
    read_geometry,
)
from boldscout.errors import InputError, Problem, warn
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import Contrast, ContrastError, chosen_contrasts, parse_contrast
from boldscout.glm.estimability import planned_problems, size_problem
from boldscout.glm.repeats import average_repeats, map_halves
from boldscout.glm.subject import SubjectFit, fit_subject
from boldscout.inputs.images import count_volumes, load_image, read_voxels
from boldscout.inputs.study import Participant, Task
from boldscout.phrases import quoted
from boldscout.preprocess.regions import select_voxels
from boldscout.preprocess.series import events_table
from boldscout.workflows.participant_runs import load_runs, name_of
from boldscout.workflows.settings import Settings
from boldscout.workflows.steps import Graph, describe_outcome

_USUAL_PEAKS = (3.0, 8.0)
_RUN_ENTITIES = ("ses", "acq", "ce", "rec", "dir", "run")


def check(task: Task, settings: Settings) -> list[Problem]:
    """Bad contrasts, and conditions that a participant's design cannot tell apart."""
    problems = []
    for expression in settings.contrast:
        try:
            parse_contrast(expression, task.conditions, task.categories)
        except ContrastError as error:
            problems.append(error.problem)
    sharing: dict[object, list[Participant]] = {}
    for person in task.participants:
        timing = tuple((run.events, run.t_r) for run in person.runs if run.events)
        if timing and (problem := size_problem(len(person.conditions), name_of(person))):
            problems.append(problem)
        elif timing:
            sharing.setdefault(timing, []).append(person)
    for people in sharing.values():
        others = f" (and {len(people) - 1} more with the same events)" if people[1:] else ""
        runs = [(events_table(run.events), run.t_r) for run in people[0].runs if run.events]
        problems += planned_problems(runs, settings.high_pass, name_of(people[0]) + others)
    return problems


def init_participant_wf(participant: Participant, settings: Settings, task: Task) -> Graph:
    """Effects for a prepared participant. `task` supplies the names that contrasts may use."""
    assert participant.mask is not None, "the participant must be prepared"
    graph = Graph("effects")
    brain = Geometry.load(participant.mask)
    contrasts = chosen_contrasts(settings.contrast, task.conditions, task.categories)
    runs = tuple(run for run in participant.runs if run.events)
    shared: dict[str, Any] = {
        "participant": replace(participant, runs=runs, anatomy=(), attributes={}, reference=None),
        "contrasts": tuple(contrast.within(participant.conditions) for contrast in contrasts),
        "mask": settings.mask,
        "exclude_mask": settings.exclude_mask,
    }
    if not runs:
        mem_gb = 0.4 + 20e-9 * brain.n_voxels * len(participant.effect_maps)
        graph.publish(graph.step("collect", collect_maps, mem_gb=mem_gb, **shared))
        graph.describe("Each condition's effect maps were averaged within each participant.")
        return graph
    n_volumes = max(count_volumes(load_image(run.images[0])) for run in runs)
    n_conditions = len(participant.conditions)
    values = brain.n_voxels * (4 * n_volumes + 8 * n_conditions) + 400 * n_conditions**2
    fit = graph.step(
        "fit",
        fit_runs,
        mem_gb=0.5 + 4e-9 * values,
        smoothing_fwhm=settings.smoothing_fwhm,
        confounds=settings.confounds,
        dummy_scans=settings.dummy_scans,
        high_pass=settings.high_pass,
        hrf_model=settings.hrf_model,
        mask_p=settings.mask_p,
        **shared,
    )
    graph.publish(fit)
    graph.describe(_methods(settings, brain))
    return graph


def responsive_only(task: Task, output_dir: Path) -> Task:
    """The task without the participants who have no responsive voxel."""
    silent = [
        person.subject
        for person in task.participants
        if not read_geometry(effect_files(output_dir, person)).n_voxels
    ]
    if len(silent) == len(task.participants):
        raise InputError(
            f"No participant has a responsive voxel in task {task.name}. Check the onsets and the "
            "participant reports, or raise --mask-p (1 keeps every brain voxel)."
        )
    for subject in silent:
        warn(f"sub-{subject} has no responsive voxel in task {task.name} and is left out.")
    return replace(
        task, participants=tuple(p for p in task.participants if p.subject not in silent)
    )


def fit_runs(
    out: Path,
    *,
    participant: Participant,
    contrasts: Sequence[Contrast],
    mask: Path | None,
    exclude_mask: Path | None,
    smoothing_fwhm: float,
    confounds: Sequence[str],
    dummy_scans: int | None,
    high_pass: float,
    hrf_model: str,
    mask_p: float,
) -> None:
    who = name_of(participant)
    analysed, runs = load_runs(
        participant, mask, exclude_mask, smoothing_fwhm, confounds, dummy_scans
    )
    groups = _groups([run.entities for run in participant.runs])
    with tempfile.TemporaryDirectory(prefix="_series", dir=out) as scratch:
        fit = fit_subject(
            runs,
            Path(scratch),
            mask_p=mask_p,
            hrf_model=hrf_model,
            high_pass=high_pass,
            contrasts=contrasts,
            run_groups=[members for _, _, members in groups],
            where=who,
        )
    _warn_about_fit(fit, participant, mask_p)
    if hrf_model == "learned" and not fit.n_hrf_voxels:
        describe_outcome(out, "Where too few voxels responded clearly, the canonical HRF was used.")
    writer = EffectWriter(out, participant, analysed)
    about = "Analysed voxels in which the omnibus F test finds a response to some condition."
    writer.masks(fit.responsive, about, PValueThreshold=mask_p)
    writer.effects(SubjectEffects(fit.voxels.conditions, fit.voxels.effects))
    writer.model(fit)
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
    mask: Path | None,
    exclude_mask: Path | None,
) -> None:
    assert participant.mask is not None
    brain, sources = Geometry.load(participant.mask), participant.effect_maps
    analysed = brain.restrict(select_voxels(brain, mask, exclude_mask, name_of(participant))[0])
    maps = np.array([read_voxels(source.image, analysed)[0] for source in sources])

    def mean_of(chosen: Sequence[int], conditions: Sequence[str] = ()) -> SubjectEffects:
        names = [sources[at].condition for at in chosen]
        conditions = conditions or sorted(set(names))
        return SubjectEffects(tuple(conditions), average_repeats(maps[chosen], names, conditions))

    first, second = map_halves([source.condition for source in sources])
    effects = mean_of(range(len(sources)))
    halves = (mean_of(first, effects.conditions), mean_of(second, effects.conditions))
    writer = EffectWriter(out, participant, analysed)
    about = "All analysed voxels: effect maps come without the variance that an F test needs."
    writer.masks(np.ones(analysed.n_voxels, dtype=bool), about)
    writer.effects(effects, halves if second else None)
    found = []
    for level, entities, chosen in _groups([source.entities for source in sources]):
        part = mean_of(chosen)
        for contrast in contrasts:
            if (weights := contrast.weights(part.conditions)) is not None:
                effect = part.values[:, weights != 0] @ weights[weights != 0].astype(np.float32)
                found.append(ContrastMap(contrast.expression, level, entities, effect))
    _write_contrasts(writer, found, contrasts)


def _groups(
    entities: Sequence[Mapping[str, str]],
) -> list[tuple[Level, dict[str, str], list[int]]]:
    """The subject, each session and each run, with the positions of their runs or maps."""
    keys: dict[Level, tuple[str, ...]] = {"subject": (), "session": ("ses",), "run": _RUN_ENTITIES}
    groups: dict[tuple[Level, tuple[tuple[str, str], ...]], list[int]] = {}
    for level, wanted in keys.items():
        for at, own in enumerate(entities):
            if level != "session" or "ses" in own:
                shared = tuple((key, own[key]) for key in wanted if key in own)
                groups.setdefault((level, shared), []).append(at)
    return [(level, dict(shared), members) for (level, shared), members in groups.items()]


def _write_contrasts(
    writer: EffectWriter, maps: Sequence[ContrastMap], contrasts: Sequence[Contrast]
) -> None:
    estimated = {found.expression for found in maps}
    if lacking := [one.expression for one in contrasts if one.expression not in estimated]:
        warn(f"{name_of(writer.participant)} lacks a condition of the contrast {quoted(lacking)}.")
    writer.contrasts(maps, contrasts)


def _warn_about_fit(fit: SubjectFit, participant: Participant, mask_p: float) -> None:
    who, peak = name_of(participant), fit.hrf.peak_time
    if unseen := sorted(set(participant.conditions) - set(fit.voxels.conditions)):
        warn(f"{who}: no event of {quoted(unseen)} falls within a run, so there is no effect.")
    if not fit.responsive.any():
        warn(f"{who}: no voxel responds at --mask-p {mask_p:g}.")
    if not _USUAL_PEAKS[0] <= peak <= _USUAL_PEAKS[1]:
        warn(
            f"{who}: the response peaks at {peak:.1f} s, where 4 to 6 s is usual, so the onsets "
            f"may be shifted: about {abs(peak - 5):.0f} s too {'late' if peak < 5 else 'early'}. "
            "The fit allows for this. Check whether they count from the first saved volume."
        )


def _methods(settings: Settings, brain: Geometry) -> str:
    smoothed = settings.smoothing_fwhm and not brain.is_surface
    smoothing = f"smoothed within the brain ({settings.smoothing_fwhm:g} mm FWHM) and "
    shape = (
        "a haemodynamic response learned for each participant from seven smooth basis functions"
        if settings.hrf_model == "learned"
        else "the canonical double-gamma haemodynamic response"
    )
    drift = f"cosines below {settings.high_pass:.4g} Hz" if settings.high_pass else "a constant"
    nuisance = [drift, f"the confounds ({', '.join(settings.confounds) or 'none'})"]
    if settings.exclude_mask:
        nuisance.append("the mean signal of a region that was excluded from the analysis")
    return (
        f"Time series were {smoothing if smoothed else ''}scaled to percent signal change. "
        f"A general linear model held each condition's events, convolved with {shape}, and for "
        f"each run {' and '.join(nuisance)}. Noise was modelled as autoregressive, varying over "
        f"voxels and runs. Voxels{' within a given mask' if settings.mask else ''} counted as "
        f"responsive if an omnibus F test of all conditions gave p ≤ {settings.mask_p:g}."
    )
