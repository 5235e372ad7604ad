"""The flags and needs of the profiles analysis."""

from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags.declaration import flag_group
from boldscout.workflows.flags.shared import (
    ComparisonSettings,
    ComponentSettings,
    EvidenceSettings,
    PublishedSettings,
    RestartSettings,
)


@flag_group("Profiles")
class ProfilesSettings(
    RestartSettings, ComparisonSettings, ComponentSettings, EvidenceSettings, PublishedSettings
):
    pass


SPEC = Analysis(
    "profiles", min_conditions=2, needs_responsive_voxels=True, settings=ProfilesSettings
)
