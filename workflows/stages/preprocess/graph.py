"""Preparing a participant: from any kind of input to runs or maps on one grid, with a mask."""

import math
from collections.abc import Sequence
from dataclasses import replace

from boldscout.derivatives.preprocessed import read_prepared
from boldscout.inputs.confounds import check_for_raw_runs
from boldscout.inputs.images import count_volumes, grid_of, load_image
from boldscout.inputs.study import BoldRun, Participant, Task
from boldscout.preprocess.fieldmaps import needs_run
from boldscout.preprocess.fit_checks import is_slab
from boldscout.preprocess.template import template_grid
from boldscout.preprocess.volume import Grid
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.interface import Output
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.stages.preprocess import given_steps as given
from boldscout.workflows.stages.preprocess import raw_steps as raw
from boldscout.workflows.stages.preprocess.routes import route_to_template

_BASE_GB = 0.4  #: of a step before it reads any data
_NIIMATH = """Rorden C, Webster M, Drake C, Jenkinson M, Clayden JD, Li N, Hanayik T (2024). niimath
and fslmaths: replication as a method to enhance popular neuroimaging tools. Aperture Neuro 4."""


def init_preprocess_wf(
    participant: Participant, settings: RunSettings, task: Task | None = None
) -> Graph:
    """`task` tells whether someone without a T1w image should join others in the template."""
    graph = Graph("preprocess")
    # Events and attributes are dropped, so that changing a design does not preprocess again.
    runs = tuple(run.without_design() for run in participant.runs)
    person = Participant(participant.subject, participant.task, space=participant.space)
    if not runs:
        maps = participant.effect_maps
        graph.publish(graph.step("mask", given.mask_maps, mem_gb=0.8, person=person, maps=maps))
    elif runs[0].preprocessed:
        memory = max(_BASE_GB + 10e-9 * _count_values(run) for run in runs)
        graph.publish(
            graph.step(
                "mask",
                given.mask_runs,
                mem_gb=memory,
                person=person,
                runs=runs,
                dummy_scans=settings.dummy_scans,
            )
        )
        graph.describe("Runs that had been preprocessed already were not corrected again.")
    else:
        _add_raw_steps(graph, replace(participant, runs=runs), person, settings, task)
    return graph


def prepared(participant: Participant, settings: RunSettings) -> Participant:
    """The participant as later steps need them. Call it once their graph has published."""
    return read_prepared(settings.output_dir, participant)


def _add_raw_steps(
    graph: Graph,
    participant: Participant,
    person: Participant,
    settings: RunSettings,
    task: Task | None,
) -> None:
    runs = [_without_ignored(run, settings.ignore) for run in participant.runs]
    correct_motion = "motion" not in settings.ignore
    route = route_to_template(participant, settings, task)
    if native_because := _why_native(participant, route, settings):
        check_for_raw_runs(settings.confounds, in_template=False)
    # People and their runs go side by side. What CPUs that leaves over, they share.
    own_cpus = settings.nprocs // (len(task.participants) if task else 1)
    threads, threads_of_a_run = (
        min(settings.omp_nthreads, max(1, own_cpus // count)) for count in (1, len(runs))
    )
    estimates = [
        graph.step(
            f"motion{index}",
            raw.estimate_run,
            mem_gb=_BASE_GB + 10e-9 * _count_values(run) * len(run.images),
            run=replace(run, fieldmap=None, slice_times=()),
            dummy_scans=settings.dummy_scans,
            correct_motion=correct_motion,
        ).output("estimate")
        for index, run in enumerate(runs)
    ]
    anatomy = None
    if native_because is None and route == "T1w":
        anatomy = _anatomy_steps(graph, participant, settings, threads)
    alignment = graph.step(
        "align",
        raw.align_runs,
        mem_gb=1,
        threads=min(threads, 2) if anatomy else 1,
        person=person,
        runs=runs,
        estimates=estimates,
        fields=_field_steps(graph, runs, estimates),
        anatomy=anatomy,
        native_because=native_because,
        native_by_choice=settings.normalisation == "none",
    )
    resampled = [
        graph.step(
            f"resample{index}",
            raw.apply_corrections,
            mem_gb=_resampling_gb(run, runs[0], in_template=native_because is None),
            threads=threads_of_a_run,
            run=run,
            estimate=estimates[index],
            alignment=alignment.output("alignment"),
            index=index,
        )
        for index, run in enumerate(runs)
    ]
    mask = graph.step(
        "mask",
        raw.finish,
        mem_gb=0.5,
        person=person,
        alignment=alignment.output("alignment"),
        runs=[step.output("corrected") for step in resampled],
    )
    graph.publish(alignment, *resampled, mask)
    unwraps = any(run.fieldmap and run.fieldmap.kind.startswith("phase") for run in runs)
    if anatomy or unwraps or any(len(run.images) > 1 for run in runs):
        graph.describe("Runs were preprocessed with the help of niimath.", _NIIMATH)


def _without_ignored(run: BoldRun, ignore: Sequence[str]) -> BoldRun:
    if "slicetiming" in ignore:
        run = replace(run, slice_times=())
    return replace(run, fieldmap=None) if "fieldmaps" in ignore else run


def _anatomy_steps(
    graph: Graph, participant: Participant, settings: RunSettings, threads: int
) -> Output:
    fit = graph.step("anatomy", raw.place_anatomy, mem_gb=1, t1w=participant.anatomy)
    if settings.normalisation == "nonlinear":
        fit = graph.step(
            "warp",
            raw.warp_anatomy,
            mem_gb=1,
            threads=threads,
            placement=fit.output("placement"),
            who=f"sub-{participant.subject}",
        )
    return fit.output("placement")


def _why_native(participant: Participant, route: str | None, settings: RunSettings) -> str | None:
    if settings.normalisation == "none":
        return "--normalisation is none"
    if route is None:
        return "there is no T1w image"
    if any(is_slab(_grid(run)) for run in participant.runs):
        return "the runs cover only a slab of the brain"
    return None


def _field_steps(
    graph: Graph, runs: Sequence[BoldRun], estimates: Sequence[Output]
) -> list[Output | None]:
    """One step for each field map, listed for each run that it corrects."""
    steps: dict[object, Output] = {}
    fields: list[Output | None] = []
    for run, estimate in zip(runs, estimates, strict=True):
        key = run.fieldmap and (run.fieldmap, needs_run(run.fieldmap) and run.phase_encoding)
        if key and key not in steps:
            name = f"field{len(steps)}"
            step = graph.step(name, raw.measure_field, mem_gb=1, run=run, estimate=estimate)
            steps[key] = step.output("field")
        fields.append(steps.get(key))
    return fields


def _grid(run: BoldRun) -> Grid:
    geometry = grid_of(run)
    assert geometry.affine is not None
    return Grid(geometry.mask.shape, geometry.affine)


def _count_values(run: BoldRun) -> int:
    return grid_of(run).n_voxels * count_volumes(load_image(run.images[0]))


def _resampling_gb(run: BoldRun, first: BoldRun, in_template: bool) -> float:
    target = template_grid(_grid(first).voxel_size) if in_template else _grid(first)
    written = math.prod(target.shape) * count_volumes(load_image(run.images[0]))
    return 2 * _BASE_GB + 1e-9 * (8 * _count_values(run) * len(run.images) + 6 * written)
