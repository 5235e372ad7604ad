"""How a participant's raw runs are to reach the template, before any image is opened."""

from typing import Literal

from boldscout.inputs.study import Participant, Task
from boldscout.preprocess.template import TEMPLATE_SPACE
from boldscout.workflows.flags.common import RunSettings


def route_to_template(
    participant: Participant, settings: RunSettings, task: Task | None = None
) -> Literal["T1w", "bold"] | None:
    """Through the T1w image; or through the runs, if --space asks or most others are there."""
    if settings.normalisation == "none" or all(run.preprocessed for run in participant.runs):
        return None
    if participant.anatomy:
        return "T1w"
    people = task.participants if task else (participant,)
    most_go = 2 * sum(bool(person.anatomy) for person in people) >= len(people)
    return "bold" if most_go or settings.space == TEMPLATE_SPACE else None
