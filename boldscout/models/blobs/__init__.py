"""Activation maps as Gaussian bumps on a background (Kim, Smyth and Stern 2010)."""

from boldscout.models.blobs.estimator import ActivationBlobs

__all__ = ["ActivationBlobs"]
