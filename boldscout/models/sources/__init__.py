"""Topographic latent source analysis (Gershman, Blei, Pereira and Norman 2011)."""

from boldscout.models.sources.estimator import TopographicSources

__all__ = ["TopographicSources"]
