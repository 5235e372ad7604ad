"""The sections of `published_accuracy`. Each module has a `TITLE` and `section() -> str`."""
