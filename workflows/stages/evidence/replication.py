"""The step that asks which systems would be found again, and joins near-twins in a tree."""

from pathlib import Path

import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.archive import write_scratch
from boldscout.derivatives.effects import EffectFiles, read_effects_with_noise, read_halves
from boldscout.derivatives.tables import write_table
from boldscout.evaluation import name_systems, replication_scores, system_tree
from boldscout.evaluation.held_out import held_out_runs_p, held_out_subjects_p
from boldscout.evaluation.replication import REPLICATION_LEVEL, counterpart_profiles
from boldscout.evaluation.sizes import system_sizes
from boldscout.evaluation.tree import TWIN_SIMILARITY, SystemTree
from boldscout.workflows.engine.step_folder import record_decision, writes
from boldscout.workflows.stages.evidence.solutions import (
    NOUNS,
    Analysed,
    Evidence,
    Solution,
    read_refits,
    read_solution,
)
from boldscout.workflows.stages.evidence.variants import Refit

_EVIDENCE = "_evidence.npz"
REPLICATION_COLUMNS = {
    "replication": "The correlation between its counterparts in fits to two halves of the "
    "participants or, for one participant, of the runs; 0 if a half has none.",
    "replicates_as": "Its own index if it replicates. Otherwise the node in the tree of the "
    "smallest union of similar ones that replicates while none of its parts does; 0 if there is "
    "none.",
    "p_held_out": "The family-wise p-value of its counterpart from one half, tested on the data of "
    "the other half; 1 if it has none.",
    "family": f"Its node in the tree, if it has near-twins (similarity of {TWIN_SIMILARITY} or "
    "more); otherwise its own index.",
}
_TREE_COLUMNS = {
    "node": "A union of two earlier nodes. The numbers go on from the last index of the summary.",
    "first": "An index of the summary, or an earlier node.",
    "second": "Likewise.",
    "members": "The indices of the summary that it holds, separated by spaces.",
    "similarity": "Between the two sides: the mean over pairs of profiles of their concordance "
    "correlation, at unit length.",
    "share": "The sum of its members' shares.",
    "replication": REPLICATION_COLUMNS["replication"],
}


@writes(evidence=_EVIDENCE)
def assess_replication(
    out: Path, *, fit: Path, analysed: Analysed, halves: list[Path], plan: list[Refit], seed: int
) -> None:
    """`halves` are the two refits of `plan`, or none if the study cannot be halved."""
    main, evidence = read_solution(fit), Evidence()
    tree = system_tree(main.profiles, system_sizes(main.probabilities).mean_share)
    evidence.columns["family"] = tree.cut() + 1
    record_decision(out, "families", len(set(tree.cut())), twin_similarity=TWIN_SIMILARITY)
    scores = None
    with evidence.where_possible():
        if refits := read_refits(halves):
            scores = _score(out, main, refits, tree, analysed, evidence)
            halved = plan[0][0].check
            evidence.figures["Replication"] = {"Halves": halved, "Level": REPLICATION_LEVEL}
            evidence.columns["p_held_out"] = (
                _test_runs(main, refits, plan[0][1][0], analysed)
                if halved == "runs"
                else _test_subjects(main, refits, plan, analysed, seed)
            )
    if len(tree.children):
        _write_tree(out, main, tree, scores, analysed)
    write_scratch(out / _EVIDENCE, evidence)


def _score(
    out: Path,
    main: Solution,
    refits: list[Solution],
    tree: SystemTree,
    analysed: Analysed,
    evidence: Evidence,
) -> Floats:
    """Write each system's counterparts, and add its score. Return the scores of all nodes."""
    profiles = [refit.profiles_on(main.conditions) for refit in refits]
    shares = [system_sizes(refit.probabilities).mean_share for refit in refits]
    scores = replication_scores(
        main.profiles, profiles, shares, groups=tree.members, signed=analysed.signed
    )
    evidence.columns["replication"] = scores[: len(main.profiles)]
    evidence.columns["replicates_as"] = tree.finest(scores >= REPLICATION_LEVEL) + 1
    first, second = counterpart_profiles(main.profiles, profiles, shares, signed=analysed.signed)
    rows = pd.DataFrame({"index": range(1, len(first) + 1), "name": analysed.names(main)})
    leading = pd.concat([rows.assign(half=1), rows.assign(half=2)])
    meaning = "The mean of the half's profiles that are nearest to this one (0 if none is)"
    about = {"half": "1 or 2."}
    analysed.write_profiles(out, "halves.tsv", main, leading, [*first, *second], meaning, about)
    return scores


def _test_subjects(
    main: Solution, refits: list[Solution], plan: list[Refit], analysed: Analysed, seed: int
) -> Floats:
    members = ((half, files) for half, (_, subjects) in enumerate(plan) for files in subjects)
    effects = ((half, read_effects_with_noise(files, main.conditions)) for half, files in members)
    return held_out_subjects_p(
        main.profiles,
        [refit.profiles_on(main.conditions) for refit in refits],
        ((half, subject.values, subject.covariance) for half, subject in effects),
        signed=analysed.signed,
        random_state=seed,
    )


def _test_runs(
    main: Solution, refits: list[Solution], subject: EffectFiles, analysed: Analysed
) -> Floats:
    halves = [half.aligned(main.conditions) for half in read_halves(subject) or ()]
    pooled = read_effects_with_noise(subject, main.conditions).covariance
    return held_out_runs_p(
        main.profiles,
        [refit.profiles_on(main.conditions) for refit in refits],
        [refit.probabilities[0] for refit in refits],
        [half.values for half in halves],
        [pooled if half.covariance is None else half.covariance for half in halves],
        signed=analysed.signed,
    )


def _write_tree(
    out: Path, main: Solution, tree: SystemTree, scores: Floats | None, analysed: Analysed
) -> None:
    joins = slice(len(main.profiles), None)
    names = name_systems(tree.profiles, analysed.categories(main), NOUNS[analysed.analysis])
    members = [row.nonzero()[0] + 1 for row in tree.members[joins]]
    table = pd.DataFrame(
        {
            "node": range(1, len(names) + 1)[joins],
            "name": names[joins],
            "first": tree.children[:, 0] + 1,
            "second": tree.children[:, 1] + 1,
            "members": [" ".join(map(str, indices)) for indices in members],
            "similarity": tree.similarity,
            "share": tree.shares[joins],
        }
        | ({} if scores is None else {"replication": scores[joins]})
    )
    write_table(analysed.file(out, "tree.tsv"), table, _TREE_COLUMNS)
