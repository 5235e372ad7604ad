"""Networks: each person is cleaned and fitted alone; the group level fits all or matches them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from boldscout.derivatives.names import common_space, subject_file
from boldscout.errors import Problem
from boldscout.geometry import Geometry
from boldscout.inputs.images import count_volumes, load_image
from boldscout.inputs.study import Participant, Task
from boldscout.workflows.analyses.networks import (
    group_steps,
    joint_steps,
    methods,
    participant_steps,
)
from boldscout.workflows.analyses.networks.outputs import SERIES, network_files
from boldscout.workflows.analyses.networks.saved_group import load_group
from boldscout.workflows.analyses.networks.spec import NetworksSettings
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.groups.graph import add_group_tests
from boldscout.workflows.stages.participant_runs import RunLoading

#: Of a person's own fit, and of the partition of a group, whose restarts cost next to nothing.
_DEFAULT_RESTARTS = 10
_DEFAULT_JOINT_RESTARTS = 20


def network_counts(settings: NetworksSettings) -> tuple[int, ...]:
    if settings.networks_model:
        return (_saved_count(settings.networks_model, settings.networks_model.stat().st_mtime_ns),)
    return settings.network_counts


@cache
def _saved_count(path: Path, _version: int) -> int:
    return load_group(path).n_components


def init_participant_wf(participant: Participant, settings: NetworksSettings) -> Graph:
    """Clean the runs once; then, for each number of networks, fit them and their two halves."""
    assert participant.mask is not None, "the participant must be prepared"
    graph = Graph("networks")
    n_volumes = sum(count_volumes(load_image(run.images[0])) for run in participant.runs)
    brain = Geometry.load(participant.mask)
    if settings.seed_coordinate and brain.coordinates() is None:
        cause = "these surface data come without the coordinates of their vertices"
        remedy = "Drop it, or give a --space of volumes, fsLR-32k or fsaverage"
        raise Problem("--seed-coordinate", cause, remedy).error()
    series_gb = 4e-9 * brain.n_voxels * n_volumes
    runs = tuple(run.without_design() for run in participant.runs)
    who = Participant(participant.subject, participant.task, space=participant.space)
    cleaned = graph.step(
        "clean",
        participant_steps.clean,
        mem_gb=0.5 + 4 * series_gb,
        participant=replace(who, runs=runs, mask=participant.mask),
        loading=RunLoading.of(settings),
        low_pass=settings.low_pass,
        keep_series=settings.fits_jointly and bool(common_space(Task(who.task, (who,)))),
    )

    def add(name: str, function: Callable[..., None], **arguments: Any) -> Step:
        threads, mem_gb = settings.omp_nthreads, 0.5 + 3 * series_gb
        series = cleaned.output("series")
        return graph.step(
            name, function, mem_gb=mem_gb, threads=threads, series=series, who=who, **arguments
        )

    fits = {
        number: add(
            f"segment{number}",
            participant_steps.segment,
            n_networks=number,
            method=settings.separate_method,
            published=settings.as_published,
            n_restarts=settings.n_restarts or _DEFAULT_RESTARTS,
            seed=settings.random_seed,
        )
        for number in network_counts(settings)
    }
    if settings.subdivide_network:
        for number, fit in fits.items():
            split, folder = participant_steps.split_each, fit.output("model_dir")
            add(f"subdivide{number}", split, model_dir=folder, n_networks=number)
    if settings.seed_coordinate:
        folder = cleaned.output("mask_dir")
        add("seeds", participant_steps.correlate, mask_dir=folder, seeds=settings.seeds)
    scores = [fit.output("stability") for fit in fits.values()]
    graph.step("stability", participant_steps.collect_stability, mem_gb=0.3, scores=scores, who=who)
    graph.publish(*graph.steps)
    graph.describe(methods.of_cleaning(settings, brain))
    return graph


def init_group_wf(task: Task, settings: NetworksSettings) -> Graph:
    graph = Graph("networks")
    numbers, seeds, space = network_counts(settings), settings.seeds, common_space(task)
    subdivided = bool(settings.subdivide_network)
    files = tuple(
        network_files(settings.output_dir, person, numbers, len(seeds), subdivided)
        for person in task.participants
    )
    if settings.networks_model and not space:
        cause = f"the participants of task {task.name} are not in a template's space"
        raise Problem("--networks-model", cause, "Give T1w images, or choose a --space").error()
    joint = bool(settings.fits_jointly and space and (len(files) > 1 or settings.networks_model))
    n_restarts = settings.n_restarts or (_DEFAULT_JOINT_RESTARTS if joint else _DEFAULT_RESTARTS)
    geometry, fits = Geometry.load(files[0].mask), []
    # A float32 probability for each network, and an int64 label.
    maps_gb = 1e-9 * geometry.n_voxels * len(files) * (4 * numbers[-1] + 8) if joint else 0
    if joint:
        files = tuple(person.without_fits() for person in files)
        series = [subject_file(settings.output_dir, person, SERIES) for person in task.participants]
        series_gb = 1e-9 * max(path.stat().st_size for path in series)
        for number in numbers:
            fit = graph.step(
                f"fit{number}",
                joint_steps.fit_jointly,
                mem_gb=0.5 + 3 * maps_gb + 3 * series_gb * settings.omp_nthreads,
                threads=settings.omp_nthreads,
                files=files,
                series=series,
                space=space,
                n_networks=number,
                saved=settings.networks_model,
                subdivide_network=settings.subdivide_network,
                n_restarts=n_restarts,
                seed=settings.random_seed,
            )
            fits.append(fit.output("fit_dir"))
    results = graph.step(
        "results",
        group_steps.write_results,
        mem_gb=0.5
        + maps_gb
        + 1e-9 * geometry.mask.size * (12 * len(files) + 16 * numbers[-1] + 100),
        files=files,
        space=space,
        subdivide_network=settings.subdivide_network,
        seeds=seeds,
        greedy=settings.as_published,
        joint_fits=fits,
        numbers=numbers,
    )
    graph.publish(results)
    graph.decide(
        "method",
        "joint" if joint else settings.separate_method,
        network_method=settings.network_method,
        as_published=settings.as_published,
        common_space=space,
        n_participants=len(files),
    )
    graph.decide("n_restarts", n_restarts)
    methods.describe_fit(graph, settings, numbers, joint, n_restarts)
    add_group_tests(graph, task, settings, results, "sizes and couplings")
    return graph
