"""The run level of a BIDS Stats Model: which variables are conditions, confounds and contrasts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from boldscout.errors import Problem, warn
from boldscout.inputs.text import parse_number, read_json
from boldscout.phrases import listed, quoted

_INTERCEPT = (1, "1", "intercept")
_TRANSFORMER = "pybids-transforms-v1"
#: These work on sampled time courses, whereas boldscout convolves the events themselves.
_DENSE = ("ToDense", "Resample", "Lag")
_NODE_FIELDS = ("Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts")
_HIGH_PASS = "HighPassFilterCutoffHz"

_Object = dict[str, Any]


@dataclass(frozen=True, eq=False)
class StatsModel:
    """Names are the model's own, such as `trial_type.face`, and may hold wildcards."""

    path: Path
    selectors: dict[str, list[Any]]  #: its Input: the runs that it is for
    instructions: tuple[_Object, ...]  #: the transformations that come before convolution
    convolved: tuple[str, ...]
    regressors: tuple[str, ...]  #: the part of X that is convolved
    confounds: tuple[str, ...]  #: the rest of X, but for the intercept
    high_pass: float | None
    contrasts: dict[str, dict[str, float]]
    dummy_contrasts: tuple[str, ...]
    other_nodes: tuple[str, ...]  #: the names of those above the run level

    def contrasts_for(self, conditions: Sequence[str]) -> dict[str, dict[str, float]]:
        dummies = {name: {name: 1.0} for name in conditions if matches(name, self.dummy_contrasts)}
        return dummies | self.contrasts

    def flaw(self, task: str, variables: set[str], conditions: Sequence[str]) -> Problem | None:
        """What the model names but a task does not have, with the given regressors."""
        for name in self.regressors:
            if not any(matches(variable, [name]) for variable in variables):
                cause = f"no run of task {task} has the variable {name!r} of its X"
                return Problem(self.path, cause, "Check its spelling, or choose tasks in its Input")
        for name, weights in self.contrasts.items():
            if absent := [term for term in weights if term not in conditions]:
                cause = f"its contrast {name!r} needs {quoted(absent)}, no condition of task {task}"
                return Problem(self.path, cause, f"Choose from {quoted(conditions)}")
            if name in conditions and weights != {name: 1.0}:
                cause = f"its contrast {name!r} has the name of a condition of task {task}"
                return Problem(self.path, cause, "Rename the contrast")
        return None

    def warn_of_other_nodes(self) -> None:
        if self.other_nodes:
            warn(
                f"{self.path}: only its run level is used, not {quoted(self.other_nodes)}. "
                "A participant's runs are fitted together, and --analysis is the group model."
            )


def read_stats_model(path: Path) -> StatsModel:
    """Read a model, refusing by name whatever boldscout would not do as it says."""
    return _Reader(path).read()


def matches(name: str, patterns: Sequence[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def _fold(key: str) -> str:
    return key.replace("_", "").lower()


def _get(parent: _Object, key: str, default: Any = None) -> Any:
    """A field in CamelCase or, as pybids also takes it, in snake_case."""
    found = (value for name, value in parent.items() if _fold(name) == _fold(key))
    return next((value for value in found if value is not None), default)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> StatsModel:
        document = read_json(self._path)
        nodes = self._objects(_get(document, "Nodes", []), "Nodes")
        of_runs = [node for node in nodes if str(_get(node, "Level")).lower() == "run"]
        if len(of_runs) != 1:
            cause = f'its Nodes have {len(of_runs)} with "Level": "Run"'
            self._refuse(cause, "Give a BIDS Stats Model with exactly one")
        node = of_runs[0]
        self._only(node, (*_NODE_FIELDS, "DummyContrasts", "Description"), "run node")
        if "run" not in (grouping := _as_list(_get(node, "GroupBy", ["run"]))):
            self._refuse(f"its run node's GroupBy is {grouping}", 'Use ["run", "subject"]')
        model = self._object(_get(node, "Model"), "Model")
        self._only(model, ("Type", "X", "HRF", "Options", "Description"), "Model")
        if str(kind := _get(model, "Type", "glm")).lower() != "glm":
            self._refuse(f"its Model has the Type {kind!r}", 'Use "glm"')
        instructions, convolved = self._transformations(node)
        if hrf := self._object(_get(model, "HRF", {}), "HRF"):
            self._only(hrf, ("Variables", "Model"), "HRF")
            convolved += self._convolved(hrf, "Variables")
        names = [str(x) for x in _as_list(_get(model, "X", [])) if x not in _INTERCEPT]
        regressors = [
            x for x in names if matches(x, convolved) or any(matches(c, [x]) for c in convolved)
        ]
        if not regressors:
            remedy = "Name its event variables in a Convolve transformation, or in Model.HRF"
            self._refuse(f"nothing in its X ({listed(names)}) is convolved with an HRF", remedy)
        selectors = self._object(_get(document, "Input", {}), "Input")
        return StatsModel(
            self._path,
            {name: _as_list(values) for name, values in selectors.items()},
            tuple(instructions),
            tuple(convolved),
            tuple(regressors),
            tuple(
                "high_pass" if name == "cosine*" else name  # a short run has none
                for name in names
                if name not in regressors and not name.startswith("non_steady")  # always taken
            ),
            self._high_pass(model),
            dict(self._contrasts(node)),
            self._dummy_contrasts(node, regressors),
            tuple(str(_get(n, "Name", _get(n, "Level"))) for n in nodes if n is not node),
        )

    def _transformations(self, node: _Object) -> tuple[list[_Object], list[str]]:
        given = _get(node, "Transformations", [])
        if isinstance(given, dict):
            if (transformer := _get(given, "Transformer", _TRANSFORMER)) != _TRANSFORMER:
                self._refuse(f"its Transformer is {transformer!r}", f"Use {_TRANSFORMER}")
            given = _get(given, "Instructions", [])
        instructions: list[_Object] = []
        convolved: list[str] = []
        for step in self._objects(given, "Instructions"):
            name = _get(step, "Name")
            if name == "Convolve":
                self._only(step, ("Name", "Input", "Model"), "Convolve")
                convolved += self._convolved(step, "Input")
            elif name in _DENSE or _get(step, "Dense"):
                cause = f"its transformation {name} works on sampled time courses"
                self._refuse(cause, "Transform the events only")
            elif late := [x for x in _as_list(_get(step, "Input")) if matches(str(x), convolved)]:
                cause = f"its transformation {name} changes {quoted(late)} after Convolve"
                self._refuse(cause, "Put Convolve last")
            else:
                instructions.append(step)
        return instructions, convolved

    def _convolved(self, step: _Object, key: str) -> list[str]:
        if str(shape := _get(step, "Model", "spm")).lower() != "spm":
            self._refuse(f"it convolves with the HRF {shape!r}", 'Use "spm"')
        return [str(name) for name in _as_list(_get(step, key, []))]

    def _high_pass(self, model: _Object) -> float | None:
        options = self._object(_get(model, "Options", {}), "Options")
        self._only(options, (_HIGH_PASS, "Description"), "Options")
        if (given := _get(options, _HIGH_PASS)) is None:
            return None
        if (cutoff := parse_number(given)) is None or not 0 <= cutoff <= 0.5:
            self._refuse(f"its {_HIGH_PASS} is {given!r}", "Give it in Hz, such as 0.008")
        return cutoff

    def _contrasts(self, node: _Object) -> Iterator[tuple[str, dict[str, float]]]:
        names = set()
        for contrast in self._objects(_get(node, "Contrasts", []), "Contrasts"):
            name = str(_get(contrast, "Name", ""))
            terms = _as_list(_get(contrast, "ConditionList", []))
            given = _as_list(_get(contrast, "Weights", []))
            self._require_t_test(contrast, f"contrast {name!r}")
            try:
                weights = [float(Fraction(str(weight).replace(" ", ""))) for weight in given]
            except (ValueError, ZeroDivisionError):
                weights = []
            if (
                not name
                or name in names
                or len(weights) != len(set(map(str, terms)))
                or len(terms) != len(weights)
                or not any(weights)
            ):
                remedy = "Give it a Name of its own, and one number in Weights for each condition"
                self._refuse(f"its contrast {name!r} has the weights {given} for {terms}", remedy)
            names.add(name)
            yield name, {str(term): w for term, w in zip(terms, weights, strict=True) if w}

    def _dummy_contrasts(self, node: _Object, regressors: list[str]) -> tuple[str, ...]:
        if (given := _get(node, "DummyContrasts")) is None:
            return ()
        self._require_t_test(self._object(given, "DummyContrasts"), "DummyContrasts")
        listing = _get(given, "Contrasts", _get(given, "Conditions", regressors))
        names = [str(name) for name in _as_list(listing)]
        if others := [name for name in names if not matches(name, regressors)]:
            cause = f"its DummyContrasts name {quoted(others)}, which is not a convolved part of X"
            self._refuse(cause, "Confounds and the intercept get no maps: leave them out")
        return tuple(names)

    def _require_t_test(self, contrast: _Object, what: str) -> None:
        if str(test := _get(contrast, "Test", _get(contrast, "Type", "t"))) not in ("t", "pass"):
            remedy = "Use t tests; the F test of all conditions is always written"
            self._refuse(f"its {what} asks for the test {test!r}", remedy)

    def _only(self, parent: _Object, known: Sequence[str], where: str) -> None:
        folded = set(map(_fold, known))
        if unknown := [key for key, value in parent.items() if value and _fold(key) not in folded]:
            cause = f"boldscout cannot honour {listed(unknown)} in its {where}"
            self._refuse(cause, f"Leave that out; it takes {', '.join(known)}")

    def _object(self, value: Any, name: str) -> _Object:
        if not isinstance(value, dict):
            self._refuse(f"its {name} is missing or no object", 'Write it as {"Name": value, ...}')
        return value

    def _objects(self, values: Any, name: str) -> list[_Object]:
        return [self._object(value, f"entry in {name}") for value in _as_list(values)]

    def _refuse(self, cause: str, remedy: str) -> NoReturn:
        raise Problem(self._path, cause, remedy).error()
