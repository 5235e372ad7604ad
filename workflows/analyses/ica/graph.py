"""`--analysis ica`: tensorial group ICA of the effects, in a common space."""

from boldscout.derivatives.effects import EffectFiles, effect_files
from boldscout.errors import raise_together
from boldscout.inputs.study import Task
from boldscout.models.ica import TensorICA
from boldscout.workflows.analyses.ica.checks import check_space
from boldscout.workflows.analyses.ica.spec import IcaSettings
from boldscout.workflows.analyses.ica.steps import fit_ica, responsive_union, write_components
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import add_evidence, chosen_count
from boldscout.workflows.stages.evidence.variants import Variant

_BECKMANN_2005 = """Beckmann CF, Smith SM (2005). Tensorial extensions of independent component
    analysis for multisubject FMRI analysis. NeuroImage 25, 294–311."""
_MINKA_2001 = "Minka TP (2001). Automatic choice of dimensionality for PCA. NIPS, 598–604."


def init_group_wf(task: Task, settings: IcaSettings) -> Graph:
    raise_together(check_space(task))
    graph = Graph("ica")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
    count, n_init = chosen_count(settings, "ica"), settings.n_restarts or TensorICA().n_init
    size = len(everyone) * responsive_union(everyone).n_voxels * len(task.conditions)

    def add_fit(name: str, variant: Variant, files: list[EffectFiles]) -> Step:
        return graph.step(
            name,
            fit_ica,
            mem_gb=0.4 + 4 * 8e-9 * size,
            threads=settings.omp_nthreads,
            files=files,
            conditions=task.conditions,
            variant=variant,
            count=count,
            n_init=1 if variant.seed_offset else n_init,
            seed=settings.random_seed + variant.seed_offset,
        )

    fit = add_fit("fit", Variant(), everyone)
    components = graph.step(
        "components",
        write_components,
        mem_gb=0.5,
        saved=fit.output("model"),
        files=everyone,
        task=task.name,
        space=task.participants[0].space,
    )
    graph.publish(components)
    graph.describe(
        """The effects at voxels that responded in any participant were decomposed by tensorial
        group ICA (Beckmann and Smith, 2005).""",
        _BECKMANN_2005,
    )
    if count is None:
        graph.describe("The number of components was estimated (Minka, 2001).", _MINKA_2001)
    add_evidence(graph, task, settings, fit, add_fit)
    return graph
