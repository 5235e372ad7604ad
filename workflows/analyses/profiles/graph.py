"""`--analysis profiles`: a finite mixture of the voxels' response profiles."""

from functools import partial

from boldscout.derivatives.effects import EffectFiles, effect_files, read_geometry
from boldscout.inputs.study import Task
from boldscout.models.profiles.estimator import ProfileMixture, default_count
from boldscout.workflows.analyses.profiles.spec import ProfilesSettings
from boldscout.workflows.analyses.profiles.steps import fit_mixture, refit_mixture
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import add_evidence, chosen_count, memory_for
from boldscout.workflows.stages.evidence.methods import GOLLAND_2008
from boldscout.workflows.stages.evidence.variants import Variant


def init_group_wf(task: Task, settings: ProfilesSettings) -> Graph:
    graph = Graph("profiles")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
    sizes = {
        "n_conditions": len(task.conditions),
        "n_voxels": sum(read_geometry(files).n_voxels for files in everyone),
    }
    given = chosen_count(settings, "profiles")
    count = given or default_count(**sizes)
    parameters = {
        "n_components": count,
        "n_init": settings.n_restarts or ProfileMixture(count).n_init,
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
        return add_step(name, refit_mixture, files=files, variant=variant)

    fit = add_step("fit", fit_mixture, files=everyone)
    graph.publish(fit)
    graph.decide("n_components", count, given=given is not None, **sizes)
    graph.decide("parameters", parameters)
    graph.describe(_methods(count, parameters["n_init"], task, settings), GOLLAND_2008)
    add_evidence(graph, task, settings, fit, add_refit, files=everyone)
    return graph


def _methods(count: int, n_init: int, task: Task, settings: ProfilesSettings) -> str:
    return f"""The effects of responsive voxels were scaled to unit length and clustered by a
        mixture of {count} von Mises–Fisher distributions (Golland et al., 2008), keeping the best
        of {n_init} starts."""
