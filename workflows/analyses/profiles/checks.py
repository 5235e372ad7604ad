"""What the profiles analysis asks of a study."""

from boldscout.workflows.stages.groups.checks import check_columns as check

__all__ = ["check"]
