"""A derivative dataset of effect maps, as FitLins, nilearn and boldscout write them."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from boldscout.errors import InputError, Problem, warn
from boldscout.geometry import Geometry
from boldscout.inputs.advice import joining_advice
from boldscout.inputs.assembly import UNNAMED_TASK
from boldscout.inputs.conditions import TASK_COLUMN, is_named
from boldscout.inputs.events import assign_category
from boldscout.inputs.findings import Findings
from boldscout.inputs.images import count_volumes, grid_of_image, open_image
from boldscout.inputs.joining import JOINED, conditions_by_task, with_baselines
from boldscout.inputs.labels import one_spelling, warn_of_lookalikes
from boldscout.inputs.layout import Layout
from boldscout.inputs.names import NIFTI, BidsFile, grouped
from boldscout.inputs.proposals import spelled
from boldscout.inputs.request import Request
from boldscout.inputs.runs import refuse_chunks
from boldscout.inputs.spaces import ATLAS, in_one_space
from boldscout.inputs.study import EffectMap, Participant, Task
from boldscout.inputs.tasks import Gathered, check_names
from boldscout.phrases import counted, listed

_NOT_OF_THE_MAP = ("contrast", "stat", "space", "cohort", "res", "den", "desc", *ATLAS)
#: The `desc-` of maps that boldscout's models predict from the measured ones beside them.
_PREDICTED = ("systems", "blobs", "sources")
_LEVELS = {"run": 1, "first": 1, "session": 2, "subject": 3, "participant": 3}  #: by a node's name


def map_files(layout: Layout) -> list[BidsFile]:
    """Every subject's effect maps. Those that name no task belong to the only one there is."""
    files = [
        file
        for file in layout.find("statmap", (*NIFTI, ".dscalar.nii", ".pscalar.nii"))
        if file.entities.get("stat") == "effect" and "contrast" in file.entities
    ]
    tasks = {file.entities["task"] for file in files if "task" in file.entities}
    task = tasks.pop() if len(tasks) == 1 else UNNAMED_TASK
    return [
        replace(file, entities=file.entities | {"task": file.entities.get("task", task)})
        for file in files
    ]


def gather_tasks(
    layout: Layout, files: list[BidsFile], request: Request, findings: Findings
) -> Gathered:
    tasks = []
    names: set[str] = set()
    files = [file for file in files if file.entities.get("desc") not in _PREDICTED] or files

    def task_of(file: BidsFile) -> str:
        return JOINED if request.join_tasks else file.entities["task"]

    for of_task in grouped(files, lambda file: {"task": task_of(file)}).values():
        chosen = in_one_space(of_task, request.space)
        if lost := {f.entities["sub"] for f in of_task} - {f.entities["sub"] for f in chosen}:
            cause = f"sub-{listed(sorted(lost))} has no map in the space of {chosen[0].path.name}"
            findings.add(Problem(layout.root, cause, "Choose --space or --participant-label"))
        people, where = [], f"task-{task_of(of_task[0])}"
        spellings = one_spelling(_conditions(layout, chosen), where)
        for maps in grouped(chosen, lambda file: {"sub": file.entities["sub"]}).values():
            with findings.noting():
                person = replace(_participant(layout, maps, spellings), task=task_of(maps[0]))
                names.update(name for m in person.effect_maps for name in _names(m, request))
                people.append(_as_requested(person, request))
                if request.open_images:
                    _check_images(people[-1], findings)
                    people[-1] = _with_usable_parts(people[-1])
        task = Task(task_of(of_task[0]), tuple(p for p in people if p.effect_maps))
        warn_of_lookalikes(task.conditions, where)
        if request.category_column and task.participants:
            with findings.noting():
                categories = _categories(layout, chosen, task, request.category_column)
                task = replace(task, categories=categories)
        if request.join_tasks:
            task = replace(task, joined=tuple(conditions_by_task(task)))
            task = task if request.shared_baseline else with_baselines(task)
        tasks.append(task)
    warn_of_lookalikes((task.name for task in tasks), "The task labels")
    check_names(names, request, findings)
    found = joining_advice(tasks, True, request)
    advice = (f"{found[0]} {spelled(found[1])}",) if found else ()
    findings.hints += advice
    return Gathered(_with_enough_conditions(tasks, layout, request, findings), advice)


def _participant(layout: Layout, files: list[BidsFile], spellings: dict[str, str]) -> Participant:
    maps = []
    # boldscout's own --contrast maps are sums of its conditions' maps, not further conditions.
    effects = [file for file in files if "ContrastExpression" not in layout.metadata(file)]
    for versions in grouped(effects, lambda file: {"contrast": file.entities["contrast"]}).values():
        for same in grouped(_most_pooled(versions), lambda f: f.without(*_NOT_OF_THE_MAP)).values():
            if len(same) > 1:
                cause = f"it and {same[1].path.relative_to(layout.root)} are the same effect"
                remedy = 'Remove one, or choose with a "statmap" entry in --bids-filter-file'
                raise Problem(same[0].path, cause, remedy).error()
            refuse_chunks(same[0], versions)
            name = spellings[_condition(layout, same[0])]
            entities = same[0].without(*_NOT_OF_THE_MAP)
            maps.append(EffectMap(entities, name, same[0].path, _parts(same[0], versions)))
    entities = files[0].entities
    return Participant(
        entities["sub"], entities["task"], effect_maps=tuple(maps), space=entities.get("space")
    )


def _condition(layout: Layout, file: BidsFile) -> str:
    name = layout.metadata(file).get("Condition")
    return file.entities["contrast"] if name in (None, "") else str(name)


def _conditions(layout: Layout, files: list[BidsFile]) -> Iterator[str]:
    for file in files:
        with suppress(InputError):  # it is reported with its participant
            yield _condition(layout, file)


def _categories(layout: Layout, files: list[BidsFile], task: Task, field: str) -> dict[str, str]:
    """Effect maps have no events, so a field of their sidecars stands in for the column."""
    conditions = {m.image: m.condition for person in task.participants for m in person.effect_maps}
    stated = []
    for file in (file for file in files if file.path in conditions):
        name, metadata = conditions[file.path], layout.metadata(file)
        for given in (value for key, value in metadata.items() if key.lower() == field.lower()):
            if isinstance(given, list | dict):
                cause = f"its sidecar's {field} is {given!r}, not a name"
                raise Problem(file.path, cause, "Give each condition one category").error()
            category = "" if given is None else unicodedata.normalize("NFC", str(given).strip())
            if category not in ("", "n/a"):
                stated.append((name, category, file.path))
    spellings = one_spelling((category for _, category, _ in stated), f"task-{task.name}")
    categories: dict[str, str] = {}
    for name, category, path in stated:
        remedy = f"Give its sidecars the same {field}"
        assign_category(categories, name, spellings[category], path, remedy)
    if not categories:
        cause = f"no sidecar of the maps of task {task.name} has a value for {field!r}"
        remedy = "Add that field to the maps' JSON files, or leave out --category-column"
        raise Problem(layout.root, cause, remedy).error()
    warn_of_lookalikes(categories.values(), f"task-{task.name}")
    return categories


def _most_pooled(files: list[BidsFile]) -> list[BidsFile]:
    """A subject's map holds its sessions, and a session's its runs; none may count twice."""
    if all(levels := [_level(file) for file in files]):
        files = [file for file, level in zip(files, levels, strict=True) if level == max(levels)]
    scopes = [set(file.without(*_NOT_OF_THE_MAP).items()) for file in files]
    return [f for f, scope in zip(files, scopes, strict=True) if not any(s < scope for s in scopes)]


def _level(file: BidsFile) -> int:
    """How far the node of a BIDS Stats Model that wrote it pools, or 0 if nothing says so.

    FitLins leaves `run-` out of the names of an only run, which are then those of its subject.
    """
    nodes = [part for part in file.folder if part.startswith("node-")]
    name = (file.entities.get("level") or file.entities.get("node") or "".join(nodes)).lower()
    return max((level for word, level in _LEVELS.items() if word in name), default=0)


def _parts(pooled: BidsFile, versions: list[BidsFile]) -> tuple[Path, ...]:
    """The least pooled maps that `pooled` holds, if there are several and none is there twice."""
    whole, *scopes = (frozenset(f.without(*_NOT_OF_THE_MAP).items()) for f in (pooled, *versions))
    finest = [
        (scope, file.path)
        for scope, file in zip(scopes, versions, strict=True)
        if whole < scope and not any(scope < other for other in scopes)
    ]
    return tuple(dict(finest).values()) if len(dict(finest)) == len(finest) > 1 else ()


def _with_usable_parts(person: Participant) -> Participant:
    """The pooled maps are enough to go on with, so a flaw in their parts is no error."""
    try:
        for effect in (effect for effect in person.effect_maps if effect.parts):
            grid = _checked_grid(effect.image, None, person.subject)
            for path in effect.parts:
                _checked_grid(path, grid, person.subject)
    except InputError as error:
        warn(f"sub-{person.subject}: only the pooled maps are used, and no repeats. {error}")
        return replace(person, effect_maps=tuple(replace(m, parts=()) for m in person.effect_maps))
    return person


def _names(effect: EffectMap, request: Request) -> tuple[str, str]:
    """A map's condition, crossed with its task if --condition-column asks for that, and plain."""
    columns = [name.strip() for name in request.condition_column.split("+")]
    if TASK_COLUMN not in columns:
        return effect.condition, effect.condition
    parts = (effect.entities["task"] if c == TASK_COLUMN else effect.condition for c in columns)
    return "_".join(dict.fromkeys(parts)), effect.condition


def _as_requested(person: Participant, request: Request) -> Participant:
    """Nuisance conditions were modelled when the maps were made, so they are only left out."""
    patterns = (*request.exclude_conditions, *request.nuisance_conditions)
    kept = [
        replace(effect, condition=_names(effect, request)[0])
        for effect in person.effect_maps
        if not any(is_named(name, p) for name in _names(effect, request) for p in patterns)
    ]
    return replace(person, effect_maps=tuple(kept))


def _check_images(person: Participant, findings: Findings) -> None:
    first: Geometry | None = None
    for effect in person.effect_maps:
        with findings.noting():
            first = _checked_grid(effect.image, first, person.subject)


def _checked_grid(path: Path, expected: Geometry | None, subject: str) -> Geometry:
    image = open_image(path)
    if (count := count_volumes(image)) != 1:
        remedy = "Write one file for each contrast"
        raise Problem(path, f"it holds {count} maps, not one", remedy).error()
    grid = grid_of_image(image)
    if expected and not expected.same_grid(grid):
        cause = f"its grid differs from that of the other maps of sub-{subject}"
        raise Problem(path, cause, "Resample them to one grid").error()
    return expected or grid


def _with_enough_conditions(
    tasks: list[Task], layout: Layout, request: Request, findings: Findings
) -> list[Task]:
    needed = max(request.min_conditions, 1)
    usable = [task for task in tasks if len(task.conditions) >= needed]
    for task in tasks:
        if len(task.conditions) < needed and (task.participants or not findings.problems):
            cause = (
                f"task {task.name} has maps of {counted(len(task.conditions), 'condition')} "
                f"({listed(task.conditions)}), and the analysis needs at least {needed}"
            )
            if usable and not request.tasks:
                warn(f"task-{task.name}: left out, as {cause}.")
            else:
                remedy = "Add maps of more conditions, or use --analysis blobs, which needs one"
                findings.add(Problem(layout.root, cause, remedy))
    return usable
