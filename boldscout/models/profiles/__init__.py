"""A finite mixture of response profiles."""

from boldscout.models.profiles.estimator import ProfileMixture

__all__ = ["ProfileMixture"]
