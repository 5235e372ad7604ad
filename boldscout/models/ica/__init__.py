"""Tensorial group ICA."""

from boldscout.models.ica.estimator import TensorICA

__all__ = ["TensorICA"]
