"""The sentences at the top of the report: what was found, and what replicates."""

from collections.abc import Sequence

import pandas as pd

from boldscout.evaluation.consistency import FEWEST_CONDITIONS
from boldscout.evaluation.replication import CHANCE, FINDING, NOT_REPLICATED, UNTESTED
from boldscout.phrases import counted, listed
from boldscout.workflows.stages.evidence.results import Results

_MOST_NAMED = 4
#: What follows a count of one, and of several.
_PHRASES = {
    FINDING: (
        "is a finding, beyond chance and found again in separate data",
        "are findings, beyond chance and found again in separate data",
    ),
    UNTESTED: ("could not be tested in full", "could not be tested in full"),
    NOT_REPLICATED: ("did not replicate", "did not replicate"),
    CHANCE: ("could be chance", "could be chance"),
}


def headline(results: Results) -> list[str]:
    """Every system is counted once. Only those that can be believed are named."""
    ranked, unions = results.ranked, results.unions
    alone, joined = ranked[ranked["union"].isna()], ranked["union"].count()
    size = f"{counted(len(ranked), results.noun)} in {counted(results.n_participants, 'subject')}."
    if (ranked["verdict"] == UNTESTED).all():
        return [size, _why_untested(results), f"The most selective first: {_named(ranked)}."]
    sentences = [size]
    if not ranked["verdict"].isin([FINDING, UNTESTED]).any():
        sentences.append("None is a finding by itself." if joined else "None is a finding.")
    for verdict, (singular, plural) in _PHRASES.items():
        if verdict == NOT_REPLICATED and joined:
            largest = unions.sort_values("share", ascending=False)
            members = largest["members"].str.replace(" ", " + ")
            names = _first_few(list(zip(largest["name"], members, strict=True)))
            sentences.append(f"{joined} replicate only when joined: {names}.")
        if len(rows := alone[alone["verdict"] == verdict]):
            names = f": {_named(rows)}" if verdict in (FINDING, UNTESTED) else ""
            sentences.append(f"{len(rows)} {singular if len(rows) == 1 else plural}{names}.")
    return sentences


def _why_untested(results: Results) -> str:
    if len(results.figures["Categories"]) < FEWEST_CONDITIONS:
        return f"Testing them takes at least {FEWEST_CONDITIONS} conditions."
    if results.n_participants == 1:
        return "Nothing shows that they would be found again, which takes two runs or two people."
    return "They were not fitted again to separate data, or not tested against chance."


def _named(rows: pd.DataFrame) -> str:
    """Each name once, with its indices: the most selective first, and then the largest."""
    namesakes = rows.groupby("name").agg(
        breadth=("breadth", "min"), share=("share", "sum"), indices=("index", sorted)
    )
    ordered = namesakes.sort_values(["breadth", "share"], ascending=[True, False])["indices"]
    return _first_few([(str(name), listed(indices, 4)) for name, indices in ordered.items()])


def _first_few(entries: Sequence[tuple[str, str]]) -> str:
    shown = "; ".join(f"“{name}” ({indices})" for name, indices in entries[:_MOST_NAMED])
    return shown + ("; and others" if entries[_MOST_NAMED:] else "")
