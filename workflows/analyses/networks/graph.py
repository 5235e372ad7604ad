"""Networks: each participant's are fitted at the participant level, and matched at the group's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from boldscout.derivatives.names import common_space
from boldscout.evaluation.networks import SEED_RADIUS_MM, SEED_THRESHOLD
from boldscout.geometry import Geometry
from boldscout.inputs.images import count_volumes, load_image
from boldscout.inputs.study import Participant, Task
from boldscout.workflows.analyses.networks import group_steps, participant_steps
from boldscout.workflows.analyses.networks.outputs import network_files
from boldscout.workflows.analyses.networks.spec import NetworksSettings
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import GOLLAND_2008

_DEFAULT_RESTARTS = 10
_METHODS = {
    "spherical": "a mixture of Gaussians with spherical covariances, fitted by EM",
    "diagonal": "a mixture of Gaussians with diagonal covariances, fitted by EM",
    "kmeans": "k-means",
    "spectral": "normalised cuts, with the Nyström approximation from at most 2,000 voxels",
}


def init_participant_wf(participant: Participant, settings: NetworksSettings) -> Graph:
    """Clean the runs once; then, for each number of networks, fit them and their two halves."""
    assert participant.mask is not None, "the participant must be prepared"
    graph = Graph("networks")
    n_volumes = sum(count_volumes(load_image(run.images[0])) for run in participant.runs)
    series_gb = 4e-9 * Geometry.load(participant.mask).n_voxels * n_volumes
    runs = tuple(replace(run, events=None) for run in participant.runs)
    who = Participant(participant.subject, participant.task, space=participant.space)
    cleaned = graph.step(
        "clean",
        participant_steps.clean,
        mem_gb=0.5 + 4 * series_gb,
        participant=replace(who, runs=runs, mask=participant.mask),
        mask=settings.mask,
        exclude_mask=settings.exclude_mask,
        smoothing_fwhm=settings.smoothing_fwhm,
        confounds=settings.confounds,
        dummy_scans=settings.dummy_scans,
        high_pass=settings.high_pass,
        low_pass=settings.low_pass,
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
            method=settings.network_method,
            n_restarts=settings.n_restarts or _DEFAULT_RESTARTS,
            seed=settings.random_seed,
        )
        for number in settings.network_counts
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
    graph.describe(_participant_methods(settings), GOLLAND_2008)
    return graph


def init_group_wf(task: Task, settings: NetworksSettings) -> Graph:
    graph = Graph("networks")
    numbers, seeds, space = settings.network_counts, settings.seeds, common_space(task)
    subdivided = bool(settings.subdivide_network)
    files = tuple(
        network_files(settings.output_dir, person, numbers, len(seeds), subdivided)
        for person in task.participants
    )
    n_cells = Geometry.load(files[0].mask).mask.size
    results = graph.step(
        "results",
        group_steps.write_results,
        mem_gb=0.5 + 1e-9 * n_cells * (12 * len(files) + 16 * numbers[-1] + 100),
        files=files,
        space=space,
        subdivide_network=settings.subdivide_network,
        seeds=seeds,
    )
    graph.publish(results)
    if text := _group_methods(settings):
        graph.describe(text)
    return graph


def _participant_methods(settings: NetworksSettings) -> str:
    removed = [f"the confounds ({', '.join(settings.confounds) or 'none'})"]
    removed += ["the mean signal of an excluded region"] if settings.exclude_mask else []
    removed += [f"cosines below {settings.high_pass:.4g} Hz"] if settings.high_pass else []
    removed += [f"cosines above {settings.low_pass:.4g} Hz"] if settings.low_pass else []
    smoothing = f"volumes were smoothed ({settings.smoothing_fwhm:g} mm FWHM), and "
    return (
        f"To find networks, {smoothing if settings.smoothing_fwhm else ''}each run was regressed "
        f"in one step on: {'; '.join(removed)}. The residuals were standardised and joined, and "
        f"each participant's voxels were segmented into "
        f"{', '.join(map(str, settings.network_counts))} "
        f"networks (Golland et al., 2008) by {_METHODS[settings.network_method]}, keeping the best "
        f"of {settings.n_restarts or _DEFAULT_RESTARTS} restarts. Stability was the mean Cohen's "
        "kappa between the paired networks of the two halves of the recording."
    )


def _group_methods(settings: NetworksSettings) -> str:
    sentences = []
    if settings.subdivide_network:
        sentences.append(
            f"Network {settings.subdivide_network} was split in two by the same method."
        )
    if settings.seed_coordinate:
        sentences.append(
            f"Networks were compared with the voxels that correlated above {SEED_THRESHOLD} with "
            f"the mean of a seed of {SEED_RADIUS_MM:g} mm radius."
        )
    return " ".join(sentences)
