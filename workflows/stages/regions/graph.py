"""The last step of every analysis of a task in a common space, which names its findings' places."""

from boldscout.atlases import is_adult_template
from boldscout.derivatives.names import common_space
from boldscout.errors import warn
from boldscout.inputs.atlas import table_of
from boldscout.inputs.study import Task
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.stages.regions.steps import name_regions

_AAL = """Tzourio-Mazoyer N et al. (2002). Automated anatomical labeling of activations in SPM using
    a macroscopic anatomical parcellation of the MNI MRI single-subject brain. NeuroImage 15,
    273–289."""
_YEO = """Yeo BTT et al. (2011). The organization of the human cerebral cortex estimated by
    intrinsic functional connectivity. Journal of Neurophysiology 106, 1125–1165."""


def add_regions(graph: Graph, analysis: Analysis, task: Task, settings: RunSettings) -> None:
    space, atlas = common_space(task), settings.atlas
    if atlas and not (space or task.has_unplaced_maps or len(task.participants) == 1):
        warn(f"Not used: --atlas, because the people of task {task.name} share no space.")
        return
    if not (atlas or is_adult_template(space)):
        return
    as_networks = analysis.finds_networks and is_adult_template(space)
    regions = graph.step(
        "regions",
        name_regions,
        mem_gb=0.6,
        results=list(graph.published),
        atlas=(atlas, table_of(atlas)) if atlas else None,
        as_networks=as_networks,
    )
    graph.publish(regions)
    if atlas:
        graph.describe(f"Places were named after the atlas {atlas.name}.")
    else:
        graph.describe(
            "Places were named after the AAL atlas (Tzourio-Mazoyer et al., 2002).", _AAL
        )
    if as_networks:
        graph.describe("Each network was compared with the seven of Yeo et al. (2011).", _YEO)
