"""Flags that several analyses take. An analysis's settings inherit those that it uses."""

from boldscout.workflows.flags import values
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.flags.declaration import flag, flag_group


@flag_group("All models")
class RestartSettings(RunSettings):
    n_restarts: int | None = flag(
        None, "starts of each optimiser (default: the model's own)", "N", values.count
    )


@flag_group("All models")
class ComponentSettings(RunSettings):
    n_components: tuple[int, ...] = flag(
        (),
        "how many profiles, components, networks or sources (the last two take several)",
        "N",
        values.count,
    )


@flag_group("All models")
class SamplerSettings(RunSettings):
    n_chains: int | None = flag(
        None, "chains of each sampler (default: the model's own)", "N", values.count
    )
    n_iter: int | None = flag(
        None, "sweeps of each chain (default: see the method's page)", "N", values.count
    )


@flag_group("All models")
class PublishedSettings(RunSettings):
    as_published: bool = flag(False, "run each paper's own model, priors and inference")


@flag_group("Groups of participants")
class GroupSettings(RunSettings):
    group_column: str | None = flag(
        None, "the participants.tsv column that defines groups", "COLUMN"
    )


@flag_group("All models")
class PermutationSettings(RunSettings):
    n_permutations: int = flag(
        10_000, "of the tests of consistency and groups; 0 skips them", "N", values.whole_number(0)
    )


@flag_group("Groups of participants")
class ComparisonSettings(GroupSettings, PermutationSettings):
    covariates: tuple[str, ...] = flag(
        (), "participants.tsv columns to test, and to adjust the groups for", "COLUMN"
    )


@flag_group("Systems, profiles and ICA")
class EvidenceSettings(PermutationSettings):
    reproducibility: tuple[str, ...] = flag(
        (),
        "further checks that refit the model; none also skips the refits to two halves",
        choices=("subjects", "runs", "categories", "restarts", "hyperparameters", "all", "none"),
    )
