"""The maps, scores and refits of analyses that find response profiles."""
