"""The step that writes each person's size and profile of every system."""

from pathlib import Path

from boldscout.derivatives.effects import read_effects
from boldscout.evaluation.subject_values import system_values
from boldscout.workflows.engine.step_folder import writes
from boldscout.workflows.stages.evidence.solutions import Analysed, read_solution
from boldscout.workflows.stages.groups.steps import VALUES, write_values


@writes(values=VALUES)
def measure_subjects(out: Path, *, fit: Path, analysed: Analysed) -> None:
    solution = read_solution(fit)
    names, conditions = analysed.names(solution), solution.conditions
    # A spatial prior draws each person towards the others, which would hide differences.
    memberships = solution.independent or solution.probabilities
    values = {
        who: system_values(
            members, read_effects(files).aligned(conditions).values, names, conditions
        )
        for who, files, members in zip(
            analysed.participant_ids, analysed.files, memberships, strict=True
        )
    }
    write_values(out, analysed.task, analysed.analysis, values)
