"""`--analysis ica`: tensorial group ICA of the effects, in a common space."""

from functools import partial

from boldscout.derivatives.effects import EffectFiles, effect_files
from boldscout.errors import raise_together
from boldscout.inputs.study import Task
from boldscout.models.ica import TensorICA
from boldscout.workflows.analyses.ica.checks import check_space
from boldscout.workflows.analyses.ica.spec import IcaSettings
from boldscout.workflows.analyses.ica.steps import fit_ica, responsive_union, solve
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import add_evidence, chosen_count
from boldscout.workflows.stages.evidence.refit_steps import refit_estimator
from boldscout.workflows.stages.evidence.variants import Variant

_BECKMANN_2004 = """Beckmann CF, Smith SM (2004). Probabilistic independent component analysis for
    functional magnetic resonance imaging. IEEE Transactions on Medical Imaging 23, 137–152."""
_BECKMANN_2005 = """Beckmann CF, Smith SM (2005). Tensorial extensions of independent component
    analysis for multisubject FMRI analysis. NeuroImage 25, 294–311."""
_MINKA_2001 = "Minka TP (2001). Automatic choice of dimensionality for PCA. NIPS, 598–604."


def init_group_wf(task: Task, settings: IcaSettings) -> Graph:
    raise_together(check_space(task))
    graph = Graph("ica")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
    parameters = {
        "n_components": chosen_count(settings, "ica"),
        "n_init": settings.n_restarts or TensorICA().n_init,
        "random_state": settings.random_seed,
        "published": settings.as_published,
    }
    size = len(everyone) * responsive_union(everyone).n_voxels * len(task.conditions)
    add_step = partial(
        graph.step,
        mem_gb=0.4 + 4 * 8e-9 * size,
        threads=settings.omp_nthreads,
        parameters=parameters,
        conditions=task.conditions,
    )

    def add_refit(name: str, variant: Variant, files: list[EffectFiles]) -> Step:
        return add_step(
            name, refit_estimator, estimator=TensorICA, solve=solve, files=files, variant=variant
        )

    fit = add_step("fit", fit_ica, files=everyone, task=task.name, space=task.participants[0].space)
    graph.publish(fit)
    graph.decide("parameters", parameters)
    graph.describe(
        f"""The effects at voxels that responded in any participant were decomposed by tensorial
        group ICA (Beckmann and Smith, 2005), keeping the best of {parameters["n_init"]} starts.""",
        _BECKMANN_2005,
    )
    if settings.as_published:
        graph.describe(
            """Each voxel's effects were first centred and scaled to unit variance. Maps were
            divided by their standard errors, and turned into probabilities of activation by a
            mixture of Gaussian and Gamma distributions (Beckmann and Smith, 2004).""",
            _BECKMANN_2004,
        )
    else:
        graph.describe(
            """Unlike in that paper, voxels were neither centred nor normalised in variance, and no
            mixture model turned the maps into probabilities of activation."""
        )
    if parameters["n_components"] is None:
        graph.describe("The number of components was estimated (Minka, 2001).", _MINKA_2001)
    add_evidence(graph, task, settings, fit, add_refit)
    return graph
