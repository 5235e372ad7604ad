"""The flags and needs of the sources analysis."""

from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags.declaration import flag, flag_group
from boldscout.workflows.flags.shared import (
    ComponentSettings,
    SamplerSettings,
)


@flag_group("Sources")
class SourcesSettings(SamplerSettings, ComponentSettings):
    source_inference: str = flag("mcmc", "how sources are fitted", choices=("mcmc", "variational"))
    source_noise: str = flag("gaussian", "the noise model", choices=("gaussian", "student"))


SPEC = Analysis("sources", min_conditions=1, needs_time_series=True, settings=SourcesSettings)
