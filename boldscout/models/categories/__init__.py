"""Categories of stimuli under a Dirichlet process."""

from boldscout.models.categories.gaussian import CONCENTRATION, GaussianCategories, in_order

__all__ = ["CONCENTRATION", "GaussianCategories", "in_order"]
