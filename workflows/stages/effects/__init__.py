"""Each participant's effects, responsive mask and contrasts."""
