"""What the methods text and the log of decisions say of the evidence."""

from collections import Counter
from collections.abc import Collection

from boldscout.evaluation.categories import SELECTIVITY_RATIO
from boldscout.evaluation.consistency import FEWEST_CONDITIONS, LEVEL
from boldscout.evaluation.held_out import N_DIRECTIONS
from boldscout.evaluation.replication import REPLICATION_LEVEL
from boldscout.evaluation.tree import TWIN_SIMILARITY, UNION_SIMILARITY
from boldscout.inputs.study import Task
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.flags.shared import EvidenceSettings

LASHKARI_2012 = """Lashkari D, Sridharan R, Vul E, Hsieh PJ, Kanwisher N, Golland P (2012). Search
    for patterns of functional specificity in the brain: a nonparametric hierarchical Bayesian
    model for group fMRI data. NeuroImage 59, 1348–1368."""
GOLLAND_2008 = """Golland P, Lashkari D, Venkataraman A (2008). Spatial patterns and functional
    profiles for discovering structure in fMRI data. Asilomar Conference on Signals, Systems and
    Computers."""
_REFITTED = {
    "subjects": "to two random halves of the participants",
    "runs": "to two halves of the runs",
    "categories": "with each condition split in two",
    "restarts": "from other starting points",
    "hyperparameters": "with α and γ each halved and doubled",
}
_HELD_OUT = {
    "subjects": f"""by the density of voxels around them in each participant of the other half,
        ranked among {N_DIRECTIONS:,} random directions and combined by Stouffer's method""",
    "runs": "by their correlation with their voxels' mean effects in the other half",
}


def describe_evidence(
    graph: Graph,
    task: Task,
    settings: EvidenceSettings,
    checks: Collection[str],
    halves: str | None,
) -> None:
    """`checks` are those that refit the model, and `halves` the one that decides replication."""
    graph.describe(
        f"""A profile was named after the categories whose mean responses were at least
        {SELECTIVITY_RATIO} times that of every other (Golland et al., 2008), and otherwise
        described. Profiles were joined in a tree by average linkage on their concordance
        correlation, and counted as near-twins at {TWIN_SIMILARITY} or more.""",
        GOLLAND_2008,
    )
    graph.decide("selectivity_ratio", SELECTIVITY_RATIO)
    graph.decide("replication_halves", halves, n_participants=len(task.participants))
    if len(task.conditions) < FEWEST_CONDITIONS:
        return
    if len(task.participants) > 1:
        _describe_consistency(graph, settings)
    if sum(size > 1 for size in Counter(task.categories.values()).values()) > 1:
        graph.describe(
            """The classification score was the mean accuracy of linear support vector machines
            that told each pair of categories apart from the profiles, with up to 8 folds."""
        )
    if halves:
        _describe_replication(graph, halves)
    if others := [words for check, words in _REFITTED.items() if check in set(checks) - {halves}]:
        graph.describe(f"To assess reproducibility, the model was refitted {'; '.join(others)}.")


def _describe_consistency(graph: Graph, settings: EvidenceSettings) -> None:
    graph.describe(
        """Each profile's consistency was its mean correlation with the profiles fitted to each
        participant alone, matched by the Hungarian algorithm (Lashkari et al., 2012).""",
        LASHKARI_2012,
    )
    graph.decide("n_permutations", settings.n_permutations, seed=settings.random_seed)
    if settings.n_permutations:
        graph.describe(
            f"""It was tested with {settings.n_permutations:,} permutations, each of which
            reordered the conditions of every participant independently and, unlike that paper's
            test, rebuilt the group's profiles from the participants' own; the maximum over
            profiles gave family-wise corrected p-values."""
        )
    graph.describe(
        "Where a design or repeated maps gave the covariance of the noise, tests first whitened it."
    )


def _describe_replication(graph: Graph, halves: str) -> None:
    graph.describe(
        f"""The model was refitted separately {_REFITTED[halves]}. A profile's replication was the
        correlation between the means of its nearest profiles in the two halves."""
    )
    graph.describe(
        f"""Each half's profiles were tested against chance {_HELD_OUT[halves]}, with Bonferroni's
        correction. A profile counted as a finding if its p, corrected over profiles and tests, was
        at most {LEVEL}, and its replication at least {REPLICATION_LEVEL}. Profiles that replicated
        only together were reported as their smallest such union in the tree, if its similarity was
        at least {UNION_SIMILARITY}."""
    )
