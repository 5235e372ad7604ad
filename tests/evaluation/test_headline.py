import pandas as pd

from boldscout.workflows.stages.evidence.headline import headline
from boldscout.workflows.stages.evidence.results import Results


def results_of(folder, rows, n_subjects=8):
    summary = pd.DataFrame(rows, columns=["name", "verdict", "replicates_as", "n_preferred"])
    summary = summary.assign(index=summary.index + 1, share=1 / (summary.index + 2))
    figures = {"Preferred": [["a"] * count for count in summary.n_preferred], "Categories": "abc"}
    return Results(folder, "a", "systems", summary, pd.concat([summary] * n_subjects), figures)


def test_the_headline_counts_each_system_once_and_names_what_replicates(tmp_path):
    (tmp_path / "group").mkdir()
    tree = {"node": [8, 9], "name": ["words", "noise"], "members": ["2 5", "6 7"], "share": 0.1}
    pd.DataFrame(tree).to_csv(tmp_path / "group/task-a_desc-systems_tree.tsv", sep="\t")
    rows = [
        ("deactivated", "finding", 1, 0),
        ("words", "not replicated", 8, 1),
        ("faces", "finding", 3, 1),
        ("faces", "finding", 4, 1),
        ("letters", "could be chance", 8, 1),
        *[("noise", "could be chance", 9, 0)] * 2,
    ]
    assert headline(results_of(tmp_path, rows)) == [
        "7 systems in 8 subjects.",
        "3 are findings, beyond chance and found again in separate data: “faces” (3, 4); "
        "“deactivated” (1).",
        "2 replicate only when joined: “words” (2 + 5).",
        "2 could be chance.",
    ]


def test_a_single_run_gets_the_reason_and_its_most_selective_systems(tmp_path):
    rows = [("all", "untested", 0, 0), ("a, b", "untested", 0, 2), ("a", "untested", 0, 1)]
    _, reason, names = headline(results_of(tmp_path, rows, n_subjects=1))
    assert "two runs or two people" in reason
    assert names.endswith("“a” (3); “a, b” (2); “all” (1).")


def test_the_headline_of_many_findings_stays_short(tmp_path):
    rows = [(f"condition {index}", "finding", index, 1) for index in range(1, 26)]
    assert len(" ".join(headline(results_of(tmp_path, rows)))) < 200
