"""Design, response shape, whitening, responsive mask and sufficient statistics."""
