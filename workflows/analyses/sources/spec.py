"""The flags and needs of the sources analysis."""

from boldscout.errors import InputError
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags import values
from boldscout.workflows.flags.declaration import flag, flag_group
from boldscout.workflows.flags.shared import (
    ComponentSettings,
    PublishedSettings,
    SamplerSettings,
)


def _assignment(text: str) -> str:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{text!r} is not NAME=VALUE, as in tau=2")
    return f"{name.strip().lower()}={values.positive(value)!r}"


@flag_group("Sources")
class SourcesSettings(SamplerSettings, ComponentSettings, PublishedSettings):
    source_inference: str = flag("mcmc", "how sources are fitted", choices=("mcmc", "variational"))
    source_noise: str = flag("gaussian", "the noise model", choices=("gaussian", "student"))
    source_hierarchy: str = flag(
        "auto",
        "auto ties people's sources to the group's in a common space; none fits each person alone",
        choices=("auto", "none"),
    )
    source_priors: tuple[str, ...] = flag(
        (),
        "with --as-published: tau (the noise precision), sigma, sigma0, zeta, rho, kappa or nu",
        "NAME=VALUE",
        _assignment,
    )


def chosen_priors(settings: SourcesSettings) -> dict[str, float]:
    pairs = (text.partition("=") for text in settings.source_priors)
    return {name: float(value) for name, _, value in pairs}


SPEC = Analysis("sources", min_conditions=1, needs_time_series=True, settings=SourcesSettings)
