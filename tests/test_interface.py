"""What users' programs depend on. interface.json may gain entries, but never lose or change one."""

import inspect
import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from boldscout._moved import MOVED
from boldscout.bids_app import simulate
from boldscout.bids_app.parser import build_parser
from scripts.api_pages import public_methods

PINNED = json.loads(Path(__file__).with_name("interface.json").read_text())
PUBLIC_MODULES = (
    "boldscout",
    "boldscout.evaluation",
    "boldscout.preprocess",
    "boldscout.workflows",
)


def parameters_of(function):
    """Names in order, with a default where there is one and a star before a keyword-only name."""
    if inspect.isclass(function) and issubclass(function, Exception):
        return []
    return [
        {one.KEYWORD_ONLY: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        + one.name
        + ("" if one.default is one.empty else f"={one.default!r}")
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]


def current_api():
    found = {}
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            member, full = getattr(module, name), f"{module.__name__}.{name}"
            methods = public_methods(member) if inspect.isclass(member) else {}
            found[full] = parameters_of(member)
            found |= {f"{full}.{key}": parameters_of(method) for key, method in methods.items()}
    return found


def flags_of(parser):
    return {
        spelling: list(action.choices or ())
        for action in parser._actions
        for spelling in action.option_strings
    }


PARSERS = {"boldscout": build_parser, "boldscout-simulate": simulate.build_parser}


def assert_takes_every_call(now, pinned, name):
    positional = [one for one in pinned if one[0] != "*"]
    assert now[: len(positional)] == positional, name
    assert set(pinned) <= set(now), name
    assert all("=" in added for added in set(now) - set(pinned)), name


def test_the_python_api_takes_every_call_it_took():
    now = current_api()
    assert set(now) == set(PINNED["python"]), "pin new names; never remove one"
    for name, pinned in PINNED["python"].items():
        assert_takes_every_call(now[name], pinned, name)


def test_every_import_that_a_released_manual_showed_takes_every_call_it_took():
    imports = json.loads((Path(__file__).parent / "released" / "imports.json").read_text())
    for name, pinned in imports.items():
        assert_takes_every_call(parameters_of(resolve_name(name)), pinned, name)


def test_the_table_of_moved_modules_lists_none_that_exists():
    package = Path(__file__).parents[1]
    for module in MOVED:
        file = f"{module.replace('.', '/')}.py"
        assert not (package / file).exists() and not (package / "boldscout" / file).exists()
        assert any(map(callable, vars(import_module(f"boldscout.{module}")).values()))


@pytest.mark.parametrize("command", PARSERS)
def test_every_flag_and_choice_remains(command):
    now = flags_of(PARSERS[command]())
    assert set(now) == set(PINNED[command]), "pin new flags; never remove one"
    for flag, choices in PINNED[command].items():
        assert set(choices) <= set(now[flag]), flag
