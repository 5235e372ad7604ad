"""The flags and needs of the systems analysis."""

from pathlib import Path

from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags import values
from boldscout.workflows.flags.declaration import flag, flag_group
from boldscout.workflows.flags.shared import (
    ComparisonSettings,
    ComponentSettings,
    EvidenceSettings,
    PublishedSettings,
    RestartSettings,
)


@flag_group("Systems")
class SystemsSettings(
    PublishedSettings, RestartSettings, ComponentSettings, ComparisonSettings, EvidenceSettings
):
    response: str = flag(
        "auto",
        "the systems' response model; auto is graded, or binary with --as-published",
        choices=("auto", "binary", "graded"),
    )
    stimulus_clusters: bool = flag(False, "learn categories of stimuli together with the systems")
    hdp_alpha: float = flag(
        100.0, "how alike people's shares of the systems are", "A", values.positive
    )
    hdp_gamma: float = flag(5.0, "how readily new systems appear", "G", values.positive)
    beta_prior: tuple[float, ...] = flag(
        (),
        "with --as-published, the two parameters of the Beta prior on activation probabilities "
        "(default: 1 1)",
        "SHAPE",
        values.positive,
        keeps_repeats=True,
    )
    spatial_prior: str = flag(
        "auto",
        "in a common space, let the group and neighbouring voxels inform each person's map",
        choices=("auto", "none"),
    )
    systems_model: Path | None = flag(
        None,
        "map the participants onto this saved model, and fit no new systems",
        "FILE",
        values.input_file,
    )


SPEC = Analysis("systems", min_conditions=2, needs_responsive_voxels=True, settings=SystemsSettings)
