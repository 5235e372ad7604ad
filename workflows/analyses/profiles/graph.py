"""`--analysis profiles`: a finite mixture of the voxels' response profiles."""

from boldscout.derivatives.effects import EffectFiles, effect_files, read_geometry
from boldscout.inputs.study import Task
from boldscout.models.profiles.estimator import ProfileMixture, default_count
from boldscout.workflows.analyses.profiles.spec import ProfilesSettings
from boldscout.workflows.analyses.profiles.steps import fit_mixture
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import (
    GOLLAND_2008,
    add_evidence,
    chosen_count,
    memory_for,
)
from boldscout.workflows.stages.evidence.variants import Variant


def init_group_wf(task: Task, settings: ProfilesSettings) -> Graph:
    graph = Graph("profiles")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
    n_voxels = sum(read_geometry(files).n_voxels for files in everyone)
    count = chosen_count(settings, "profiles") or default_count(len(task.conditions), n_voxels)
    n_init = settings.n_restarts or ProfileMixture(count).n_init

    def add_fit(name: str, variant: Variant, files: list[EffectFiles]) -> Step:
        return graph.step(
            name,
            fit_mixture,
            mem_gb=memory_for(files, len(task.conditions)),
            threads=settings.omp_nthreads,
            files=files,
            conditions=task.conditions,
            variant=variant,
            count=count,
            n_init=1 if variant.seed_offset else n_init,
            seed=settings.random_seed + variant.seed_offset,
        )

    graph.describe(
        f"""The effects of responsive voxels were scaled to unit length and clustered by a mixture
        of {count} von Mises–Fisher distributions (Golland et al., 2008), keeping the best of
        {n_init} starts.""",
        GOLLAND_2008,
    )
    add_evidence(graph, task, settings, add_fit("fit", Variant(), everyone), add_fit)
    return graph
