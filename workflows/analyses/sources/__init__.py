"""`--analysis sources`: topographic latent sources."""
