"""What the analyses share: preparing the data, effects, evidence and reports."""
