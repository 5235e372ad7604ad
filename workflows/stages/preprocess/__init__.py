"""From any kind of input to runs or maps on one grid, with a brain mask."""
