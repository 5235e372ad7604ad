"""`--analysis profiles`: a finite mixture of response profiles."""
