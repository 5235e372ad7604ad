"""The participant level after preprocessing: effects, the responsive mask and contrasts."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from boldscout.derivatives.effects import effect_files, read_geometry
from boldscout.errors import InputError, warn
from boldscout.evaluation.maps import CONTRAST_P
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import task_contrasts
from boldscout.inputs.images import count_volumes, load_image
from boldscout.inputs.study import Participant, Task
from boldscout.phrases import listed
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.flags.declaration import flags_of
from boldscout.workflows.flags.shared import PublishedSettings
from boldscout.workflows.stages.effects.steps import collect_maps, fit_runs
from boldscout.workflows.stages.participant_runs import RunLoading, describe_units


def init_participant_wf(participant: Participant, settings: PublishedSettings, task: Task) -> Graph:
    """Effects for a prepared participant. `task` supplies the names that contrasts may use."""
    assert participant.mask is not None, "the participant must be prepared"
    graph = Graph("effects")
    brain = Geometry.load(participant.mask)
    contrasts = task_contrasts(task, settings.contrast)
    runs = tuple(run for run in participant.runs if run.events or run.modulations)
    shared: dict[str, Any] = {
        "participant": replace(participant, runs=runs, anatomy=(), attributes={}, reference=None),
        "contrasts": tuple(contrast.within(participant.conditions) for contrast in contrasts),
        "baselines": task.baselines,
        "mask_p": settings.mask_p,
    }
    if not runs:
        n_maps = sum(len(source.parts) or 1 for source in participant.effect_maps)
        is_repeated = n_maps > len(participant.conditions)
        if not is_repeated and settings.mask_p != flags_of(settings)["mask_p"].default:
            warn("Not used: --mask-p, because one map of each condition allows no F test.")
        collected = graph.step(
            "collect",
            collect_maps,
            mem_gb=0.4 + 40e-9 * brain.n_voxels * n_maps,
            mask=settings.mask,
            exclude_mask=settings.exclude_mask,
            **shared,
        )
        graph.publish(collected)
        graph.describe("Each condition's effect maps were averaged within each participant.")
        _describe_design(graph, settings, task)
        return graph
    n_volumes = max(count_volumes(load_image(run.images[0])) for run in runs)
    n_conditions = len(participant.conditions)
    values = brain.n_voxels * (4 * n_volumes + 8 * n_conditions) + 400 * n_conditions**2
    fit = graph.step(
        "fit",
        fit_runs,
        mem_gb=0.5 + 4e-9 * values,
        loading=RunLoading.of(settings),
        hrf_model=settings.hrf_model,
        activation_p=CONTRAST_P if settings.as_published else None,
        as_published=settings.as_published,
        **shared,
    )
    graph.publish(fit)
    graph.describe(_methods(settings, brain, participant))
    _describe_design(graph, settings, task)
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


def _describe_design(graph: Graph, settings: RunSettings, task: Task) -> None:
    sentences = []
    if settings.model:
        sentences.append(f"The design was that of the BIDS Stats Model {settings.model.name}.")
    elif task.modulators:
        names = listed(task.modulators)
        sentences.append(f"Parametric regressors modelled {names}, centred within each run.")
    if task.modulators:
        sentences.append("Profiles hold each slope for one standard deviation of its variable.")
    if task.runs and settings.select_events:
        sentences.append(f"Only events with {' and '.join(settings.select_events)} were analysed.")
    if task.runs and settings.min_repeats > 1:
        sentences.append(f"A condition had to be shown {settings.min_repeats} times to count.")
    if any(run.nuisance_events for run in task.runs):
        sentences.append("Events of no interest were modelled as nuisance in each run.")
    if task.joined:
        sentences.append(f"The tasks {', '.join(task.joined)} were analysed as one.")
    if task.baselines:
        sentences.append("Each task's baseline was estimated in each voxel and removed.")
    if sentences:
        graph.describe(" ".join(sentences))
    if task.joined:
        graph.decide("task_baselines", "removed" if task.baselines else "shared", of=task.baselines)


def _methods(settings: RunSettings, brain: Geometry, participant: Participant) -> str:
    smoothed = settings.smoothing_fwhm and brain.can_be_smoothed
    where = "along the mesh" if brain.is_surface else "within the brain"
    smoothing = f"smoothed {where} ({settings.smoothing_fwhm:g} mm FWHM) and "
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
        f"Time series were {smoothing if smoothed else ''}{describe_units(participant)}. "
        f"A general linear model held each condition's events, convolved with {shape}, and for "
        f"each run {' and '.join(nuisance)}. Noise was modelled as autoregressive, varying over "
        f"voxels and runs. Voxels{' within a given mask' if settings.mask else ''} counted as "
        f"responsive if an omnibus F test of all conditions gave p ≤ {settings.mask_p:g}."
    )
