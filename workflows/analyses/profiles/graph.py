"""`--analysis profiles`: a finite mixture of the voxels' response profiles."""

from functools import partial

from boldscout.derivatives.effects import EffectFiles, effect_files, read_geometry
from boldscout.errors import Problem, warn
from boldscout.evaluation.maps import CONTRAST_P
from boldscout.inputs.study import Task
from boldscout.models.profiles.estimator import ProfileMixture, default_count
from boldscout.phrases import listed
from boldscout.workflows.analyses.profiles.spec import ProfilesSettings
from boldscout.workflows.analyses.profiles.steps import fit_mixture, solve
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import add_evidence, chosen_count, memory_for
from boldscout.workflows.stages.evidence.methods import GOLLAND_2008
from boldscout.workflows.stages.evidence.refit_steps import refit_estimator
from boldscout.workflows.stages.evidence.variants import Variant


def init_group_wf(task: Task, settings: ProfilesSettings) -> Graph:
    graph = Graph("profiles")
    everyone = _voxels(task, settings)
    sizes = {
        "n_conditions": len(task.conditions),
        "n_voxels": sum(read_geometry(files).n_voxels for files in everyone),
    }
    given = chosen_count(settings, "profiles")
    count = given or default_count(**sizes)
    n_init = settings.n_restarts or ProfileMixture(count).n_init
    parameters = {
        "n_components": count,
        "n_init": n_init,
        "random_state": settings.random_seed,
        "published": settings.as_published,
    }
    add_step = partial(
        graph.step,
        mem_gb=memory_for(everyone, len(task.conditions)),
        threads=settings.omp_nthreads,
        parameters=parameters,
        conditions=task.conditions,
    )

    def add_refit(name: str, variant: Variant, files: list[EffectFiles]) -> Step:
        return add_step(
            name,
            refit_estimator,
            estimator=ProfileMixture,
            solve=solve,
            files=files,
            variant=variant,
        )

    fit = add_step("fit", fit_mixture, files=everyone)
    graph.publish(fit)
    graph.decide("n_components", count, given=given is not None, **sizes)
    graph.decide("parameters", parameters)
    graph.describe(_methods(count, n_init, task, settings), GOLLAND_2008)
    add_evidence(graph, task, settings, fit, add_refit, files=everyone)
    return graph


def _voxels(task: Task, settings: ProfilesSettings) -> list[EffectFiles]:
    """Each participant's responsive voxels or, as published, those above the baseline."""
    activated = settings.as_published and task.has_time_series
    everyone = [
        effect_files(settings.output_dir, person, activated=activated)
        for person in task.participants
    ]
    if silent := [
        f"sub-{files.subject}" for files in everyone if not read_geometry(files).n_voxels
    ]:
        cause = (
            f"in {listed(silent)}, no voxel of task {task.name} passes the paper's contrast of the "
            f"stimuli against fixation (p ≤ {CONTRAST_P:g}), which needs a baseline in the design"
        )
        if len(silent) == len(everyone):
            raise Problem("--as-published", cause, "Leave it out, to mask by the F test").error()
        warn(f"The profiles analysis lacks some participants: {cause}.")
    return everyone


def _methods(count: int, n_init: int, task: Task, settings: ProfilesSettings) -> str:
    contrast = f"a contrast of the stimuli against fixation (p ≤ {CONTRAST_P:g})"
    activated = settings.as_published and task.has_time_series
    voxels = f"voxels that passed {contrast}" if activated else "responsive voxels"
    text = f"""The effects of {voxels} were scaled to unit length and clustered by a mixture of
        {count} von Mises–Fisher distributions (Golland et al., 2008), keeping the best of {n_init}
        starts."""
    if not settings.as_published:
        return f"""{text} Unlike in that paper, voxels were not chosen by {contrast}, starts came
            from merged k-means clusters instead of random voxels, EM was accelerated by
            extrapolation, and only the most promising starts were run to convergence."""
    return text if activated else f"{text} Effect maps do not allow that paper's mask, {contrast}."
