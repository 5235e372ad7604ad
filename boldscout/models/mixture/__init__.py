"""What the mixtures of profiles and of time courses share: EM, its kernel and its starts."""
