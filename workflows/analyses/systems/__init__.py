"""`--analysis systems`: functional systems."""
