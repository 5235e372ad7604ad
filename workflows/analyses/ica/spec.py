"""The flags and needs of the ICA analysis."""

from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags.declaration import flag_group
from boldscout.workflows.flags.shared import (
    ComponentSettings,
    EvidenceSettings,
    PublishedSettings,
    RestartSettings,
)


@flag_group("ICA")
class IcaSettings(RestartSettings, ComponentSettings, EvidenceSettings, PublishedSettings):
    pass


SPEC = Analysis("ica", min_conditions=2, needs_responsive_voxels=True, settings=IcaSettings)
