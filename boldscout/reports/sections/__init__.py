"""One report section for each analysis, and one for each part of the participant level."""
