"""The tag under which each dataclass is stored, so that code can move while files still open.

A tag never changes. When a class moves or is renamed, change its `home`. When a field is renamed,
add it to `renamed`. A field that is added needs a default.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class StoredType:
    tag: str
    home: str  #: `module:Class` below `boldscout`, where it is now
    version_1: str | None = None  #: `module:Class` by which format 1 named it
    #: From a field's name in older files to its name now, or to None if it is no longer read.
    renamed: Mapping[str, str | None] = field(default_factory=dict)


STORED_TYPES = (
    StoredType("hrf", "glm.hrf:Hrf", "glm.hrf:Hrf"),
    StoredType("hrf_basis", "glm.hrf:HrfBasis", "glm.hrf:HrfBasis"),
    StoredType(
        "sufficient_statistics",
        "glm.statistics:SufficientStatistics",
        "glm.statistics:SufficientStatistics",
    ),
    StoredType("statistics_part", "glm.statistics:Part", "glm.statistics:Part"),
    StoredType(
        "subject_effects",
        "derivatives.effects:SubjectEffects",
        "derivatives.effects:SubjectEffects",
    ),
    StoredType(
        "contrast_map", "derivatives.effects:ContrastMap", "derivatives.effects:ContrastMap"
    ),
    # Systems
    StoredType(
        "systems_atlas",
        "models.systems.mapping:FittedSystems",
        "models.systems.mapping:Atlas",
        renamed={"certainty": "precision", "worth": "tempering"},
    ),
    StoredType(
        "systems_group_noise",
        "models.systems.legacy:GroupNoise",
        "models.systems.mapping:GroupNoise",
    ),
    StoredType(
        "systems_hierarchy",
        "models.systems.hierarchy:Hierarchy",
        "models.systems.hierarchy:Hierarchy",
    ),
    StoredType(
        "systems_restart",
        "models.systems.restarts:Restart",
        "models.systems.restarts:Restart",
        renamed={"places": "whitened_means"},
    ),
    StoredType("binary_systems", "models.binary_systems.results:BinarySystems"),
    StoredType("fir_statistics", "models.binary_systems.time_courses:FirStatistics"),
    StoredType("fir_nuisance", "models.binary_systems.time_courses:RunNuisance"),
    # Networks
    StoredType(
        "segmentation", "evaluation.networks:Segmentation", "evaluation.networks:Segmentation"
    ),
    # Sources
    StoredType(
        "trial_images",
        "glm.trials:TrialImages",
        "derivatives.sources:TrialImages",
    ),
    StoredType(
        "sources_posterior",
        "models.sources.posterior:Posterior",
        "models.sources.posterior:Posterior",
    ),
    StoredType("sources_level", "models.sources.posterior:Level", "models.sources.posterior:Level"),
    StoredType("sources_frame", "models.sources.layout:Frame", "models.sources.layout:Frame"),
    StoredType(
        "sources_decoder", "models.sources.decoding:Decoder", "models.sources.decoding:Decoder"
    ),
    # Blobs
    StoredType("blobs_noise", "models.blobs.noise:Noise", "models.blobs.noise:Noise"),
    StoredType(
        "blobs_prior",
        "models.blobs.priors:Prior",
        "models.blobs.priors:Prior",
        renamed={"room": "volume_in_blobs"},
    ),
    StoredType("blobs_chain", "models.blobs.chains:Chain"),
    StoredType("blobs_paper_chain", "models.blobs.published.inference:PaperChain"),
    StoredType("blobs_paper_prior", "models.blobs.published.model:PaperPrior"),
    StoredType("blobs_paper_template", "models.blobs.published.prediction:Template"),
    StoredType("blobs_draws", "models.blobs.draws:Draws", "models.blobs.draws:Draws"),
)
