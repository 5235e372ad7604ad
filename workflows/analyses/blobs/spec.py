"""The flags and needs of the blobs analysis."""

from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags.declaration import flag, flag_group
from boldscout.workflows.flags.shared import (
    GroupSettings,
    PublishedSettings,
    SamplerSettings,
)


@flag_group("Blobs")
class BlobsSettings(SamplerSettings, GroupSettings, PublishedSettings):
    compare_blob_models: bool = flag(False, "score the models on held-out runs and groups")
    fixed_blobs: bool = flag(False, "no random effects: a blob is alike in all maps that have it")


SPEC = Analysis("blobs", min_conditions=1, settings=BlobsSettings)
