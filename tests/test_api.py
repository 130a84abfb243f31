"""Every exported name is documented in full, and its examples run."""

import dataclasses
import doctest
import inspect
import re
from enum import Enum
from importlib import import_module

import pytest
from matplotlib import pyplot
from pydantic import BaseModel

PACKAGES = ("lyapunov_qkd", "lyapunov_qkd.gym", "oracle", "grid", "analysis")
EXPORTS = {
    f"{package}.{name}": getattr(value, "py_func", value)
    for package in PACKAGES
    for name in import_module(package).__all__
    if callable(value := getattr(import_module(package), name))
}
each_export = pytest.mark.parametrize("value", EXPORTS.values(), ids=EXPORTS)


def sections(value):
    """The sections of its own numpydoc docstring, by heading."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(value, *headings):
    """The names under these headings that have a description."""
    text = "".join(sections(value).get(heading, "") for heading in headings)
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n {4}\S", text, re.M)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def fields_of(kind):
    if dataclasses.is_dataclass(kind):
        return {field.name for field in dataclasses.fields(kind)}
    if issubclass(kind, BaseModel):
        return set(kind.model_fields)
    if issubclass(kind, Enum):
        return set(kind.__members__)
    own = set(inspect.get_annotations(kind))
    if "__init__" not in vars(kind):
        return own
    return own | set(inspect.signature(kind).parameters) - {"parameters"}


def returned_types(function):
    """Our own classes in its return annotation, which may be text."""
    names = re.findall(r"\w+", str(function.__annotations__["return"]))
    module = inspect.getmodule(function)
    found = [getattr(module, name, None) for name in names]
    ours = ("lyapunov_qkd", "oracle", "grid", "analysis")
    return [kind for kind in found if inspect.isclass(kind) and kind.__module__.startswith(ours)]


@each_export
def test_it_is_documented(value):
    assert value.__doc__ and not value.__doc__.startswith(f"{value.__name__}(")
    if inspect.isfunction(value):
        assert described(value, "Parameters") == set(inspect.signature(value).parameters)
        assert described(value, "Returns") or value.__annotations__["return"] in (None, "None")
        assert ">>>" in sections(value).get("Examples", "")
        assert [kind for kind in returned_types(value) if kind not in EXPORTS.values()] == []
    elif not issubclass(value, Exception):
        shown = [kind for kind in value.__mro__ if kind in EXPORTS.values()]
        known = set().union(*(described(kind, "Parameters", "Attributes") for kind in shown))
        assert {name for name in fields_of(value) if name[0] != "_"} - known == set()
        assert sections(value).keys() & {"Examples", "See Also"}


@each_export
def test_its_examples_run(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False), []
    for example in doctest.DocTestFinder().find(value, globs={}):
        runner.run(example, out=report.append)
    pyplot.close("all")
    assert not report, "".join(report)
