"""Add the tests of groups and covariates to an analysis."""

from boldscout.inputs.study import Task
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.flags.shared import ComparisonSettings
from boldscout.workflows.stages.groups.checks import chosen_columns
from boldscout.workflows.stages.groups.steps import write_tests

_FREEDMAN_1983 = """Freedman D, Lane D (1983). A nonstochastic interpretation of reported
    significance levels. Journal of Business and Economic Statistics 1, 292–298."""


def add_group_tests(
    graph: Graph, task: Task, settings: ComparisonSettings, measured: Step, measures: str
) -> None:
    """`measured` has the output "values", from `write_values`. No fit sees the columns."""
    if not (columns := chosen_columns(task, settings)):
        return
    tests = graph.step(
        "groups",
        write_tests,
        mem_gb=0.4 + 2e-8 * settings.n_permutations * len(task.participants),
        values=measured.output("values"),
        task=task.name,
        analysis=graph.name,
        people=[f"sub-{person.subject}" for person in task.participants],
        columns=columns,
        group_column=settings.group_column,
        n_permutations=settings.n_permutations,
        seed=settings.random_seed,
    )
    graph.publish(tests)
    graph.describe(
        f"""After the fit, which did not use them, each participant's {measures} were regressed on
        these columns together: {", ".join(columns)}. Standard errors and 95% intervals allowed for
        unequal variances (HC2)."""
    )
    if settings.n_permutations:
        graph.describe(
            f"""Each column was tested with {settings.n_permutations:,} permutations of the
            residuals (Freedman and Lane, 1983) and as many flips of their signs, and the larger
            p-value was kept. The largest |t| gave family-wise correction within each column and
            kind of measure.""",
            _FREEDMAN_1983,
        )
