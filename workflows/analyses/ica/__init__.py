"""`--analysis ica`: tensorial group ICA."""
