"""Functional systems with binary activations, as Lashkari et al. (2012) published them."""
