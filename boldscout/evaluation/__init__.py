"""Scores and tests that show which findings can be believed. Arrays in, numbers out."""

from boldscout.evaluation.categories import (
    classification_score,
    name_systems,
    preferred_categories,
    split_category_scores,
)
from boldscout.evaluation.consistency import agreement_test, consistency_test
from boldscout.evaluation.individuals import individual_profiles
from boldscout.evaluation.maps import contrast_overlap, find_peaks, group_probability
from boldscout.evaluation.matching import align_labels, match_labels, match_profiles
from boldscout.evaluation.prediction import prediction_score
from boldscout.evaluation.replication import replication_scores, system_verdicts
from boldscout.evaluation.requirements import TooFewError
from boldscout.evaluation.sizes import evenness_rank, size_variation
from boldscout.evaluation.tree import system_tree

__all__ = [
    "TooFewError",
    "agreement_test",
    "align_labels",
    "classification_score",
    "consistency_test",
    "contrast_overlap",
    "evenness_rank",
    "find_peaks",
    "group_probability",
    "individual_profiles",
    "match_labels",
    "match_profiles",
    "name_systems",
    "prediction_score",
    "preferred_categories",
    "replication_scores",
    "size_variation",
    "split_category_scores",
    "system_tree",
    "system_verdicts",
]
