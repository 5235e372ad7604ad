"""The account of the data: what each run kept and lost, and which runs stand out."""
