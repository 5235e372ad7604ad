"""The flags and needs of the blobs analysis."""

from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags.declaration import flag, flag_group
from boldscout.workflows.flags.shared import (
    GroupSettings,
    SamplerSettings,
)


@flag_group("Blobs")
class BlobsSettings(SamplerSettings, GroupSettings):
    compare_blob_models: bool = flag(False, "score the models on held-out runs and groups")


SPEC = Analysis("blobs", min_conditions=1, settings=BlobsSettings)
