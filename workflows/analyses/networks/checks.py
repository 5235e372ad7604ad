"""What the networks analysis asks of a study and of its flags."""

from boldscout.errors import Problem, warn
from boldscout.glm.cleaning import low_pass_problem
from boldscout.glm.design import high_pass_problem
from boldscout.inputs.study import Task
from boldscout.workflows.analyses.networks.graph import network_counts
from boldscout.workflows.analyses.networks.spec import NetworksSettings
from boldscout.workflows.stages.groups.checks import check_columns


def check(task: Task, settings: NetworksSettings) -> list[Problem]:
    runs = [run for person in task.participants for run in person.runs]
    problems = [high_pass_problem(settings.high_pass, run.t_r) for run in runs]
    problems.append(low_pass_problem(settings.low_pass, settings.high_pass))
    if settings.networks_model and not settings.fits_jointly:
        cause = "a saved group cannot be used with --as-published or a --network-method"
        problems.append(Problem("--networks-model", cause, "Drop one of them"))
    numbers = network_counts(settings)
    if settings.networks_model and settings.n_components and settings.network_counts != numbers:
        warn(f"The saved group has {numbers[0]} networks, whatever --n-components says.")
    if numbers[0] < 2:
        problems.append(
            Problem("--n-components", "one network is no segmentation", "Give 2 or more")
        )
    if settings.subdivide_network is not None and not 0 < settings.subdivide_network <= numbers[-1]:
        cause = f"there is no network {settings.subdivide_network} among {numbers[-1]}"
        problems.append(Problem("--subdivide-network", cause, "Give an index from the report"))
    if len(settings.seed_coordinate) % 3:
        cause = f"it has {len(settings.seed_coordinate)} numbers"
        problems.append(Problem("--seed-coordinate", cause, "Give x, y and z in mm for each seed"))
    problems += check_columns(task, settings)
    return [problem for problem in dict.fromkeys(problems) if problem]
