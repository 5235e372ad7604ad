"""The pages of the Python API, from the docstrings."""

import inspect
import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import docstring_parser as docstrings

import boldscout
from boldscout import evaluation, preprocess, workflows
from boldscout.models.base import Model
from scripts.reference import NOTE

_MODULES = (boldscout, evaluation, preprocess, workflows)
_TITLES = {"functions": "Images, files and workflows", "evaluation": "Scores and tests"}
_SECTIONS = {"param": "Parameters", "attribute": "Attributes"}


def api_pages() -> dict[str, str]:
    """By path within the manual: an index, a page for each estimator, and two for the rest."""
    introduction = f"[Using boldscout from Python](python.md) has examples. {NOTE}"
    pages = {"api.md": ["# Python API", "", introduction]}
    for module in _MODULES:
        pages["api.md"] += ["", f"## {module.__name__}", "", "| Name | Purpose |", "| --- | --- |"]
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isclass(member) and issubclass(member, Model):
                page, level = f"api/{name}.md", 1
                pages[page] = []
            else:
                topic = "evaluation" if module is evaluation else "functions"
                page, level = f"api/{topic}.md", 2
                pages.setdefault(page, [f"# {_TITLES[topic]}"])
            pages[page] += _entry(f"{module.__name__}.{name}", member, level)
            purpose = _prose(inspect.getdoc(member).splitlines()[0])
            pages["api.md"].append(f"| [`{name}`]({page}#{name.lower()}) | {purpose} |")
    return {path: "\n".join(lines).strip() + "\n" for path, lines in pages.items()}


def public_methods(kind: type) -> dict[str, Any]:
    """Those that boldscout defines, not scikit-learn."""
    return {
        name: member
        for name, member in inspect.getmembers(kind, inspect.isfunction)
        if name[0] != "_" and member.__module__.startswith("boldscout")
    }


def signature(name: str, function: Any) -> str:
    """As a caller writes it: without `self` or annotations."""
    if inspect.isclass(function) and issubclass(function, Exception):
        return f"{name}(message)"
    parameters = inspect.signature(function).parameters.values()
    plain = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def _entry(path: str, member: Any, level: int) -> Iterator[str]:
    name = path.rpartition(".")[2]
    parsed = docstrings.parse(inspect.getdoc(member) or "", docstrings.Style.NUMPYDOC)
    yield from ["", f"{'#' * level} {name}", "", f"`{signature(path, member)}`"]
    yield from ["", _prose(parsed.description or "").strip()]
    for kind, items in groupby(parsed.meta, lambda item: item.args[0]):
        yield from ["", f"**{_SECTIONS.get(kind, kind.capitalize())}**", ""]
        if kind == "examples":
            lines = (text for item in items for text in (item.snippet, item.description) if text)
            yield from ["```pycon", *lines, "```"]
        else:
            yield from map(_item, items)
    for method, function in public_methods(member).items() if inspect.isclass(member) else ():
        yield from _entry(f"{name}.{method}", function, level + 1)


def _item(item: docstrings.DocstringMeta) -> str:
    text = _prose(item.description or "")
    if not hasattr(item, "type_name"):
        return text
    name = getattr(item, "arg_name", None) or getattr(item, "return_name", None)
    head = [f"`{name}`"] * bool(name) + [f"*{_prose(item.type_name or '')}*"] * bool(item.type_name)
    return f"- {', '.join(head)}{': ' * bool(text)}{' '.join(text.split())}"


def _prose(text: str) -> str:
    """Outside code, Markdown would read these characters as markup."""
    return re.sub(r"(`[^`]*`)|[*|<]", lambda hit: hit[1] or f"&#{ord(hit[0])};", text)
