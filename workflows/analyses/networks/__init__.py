"""`--analysis networks`: voxels whose time courses agree."""
