"""Each public estimator and function is documented in numpydoc's form, and its example runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import boldscout
from boldscout import evaluation, preprocess, workflows

PUBLIC = [
    member
    for module in (boldscout, evaluation, preprocess, workflows)
    for member in (getattr(module, name) for name in module.__all__)
    if not (inspect.isclass(member) and issubclass(member, Exception))
]


@pytest.mark.parametrize("member", PUBLIC, ids=lambda member: member.__name__)
def test_a_docstring_has_its_sections_and_an_example_that_runs(member, tmp_path, monkeypatch):
    text = inspect.getdoc(member)
    sections = set(re.findall(r"^(\w+)\n-{4,}$", text, flags=re.MULTILINE))
    assert {"Attributes" if inspect.isclass(member) else "Returns", "References"} <= sections
    monkeypatch.chdir(tmp_path)
    names = {"np": np, member.__name__: member}
    example = doctest.DocTestParser().get_doctest(text, names, member.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted and not failed
