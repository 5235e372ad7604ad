"""One folder for each analysis. `workflows.registry` lists them."""
