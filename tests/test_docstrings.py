"""Everything public has a docstring in NumPy's style, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import fastvi

NAMES = [name for _, name, _ in pkgutil.walk_packages(fastvi.__path__, "fastvi.")]
MODULES = [fastvi, *(importlib.import_module(name) for name in NAMES if "__main__" not in name)]
WITH_EXAMPLES = [module for module in MODULES if ">>>" in Path(module.__file__).read_text("utf-8")]
PUBLIC_MODULES = ["fastvi", "fastvi.traffic", "fastvi.cvxpy", "fastvi.pyomo"]

# The summary may follow the opening quotes. A longer description and "See Also" are optional.
OPTIONAL = {"GL01", "ES01", "SA01"}
# A member may rely on the example of its class, and a property's summary says what it returns.
OPTIONAL_FOR_MEMBERS = OPTIONAL | {"EX01"}
OPTIONAL_FOR_PROPERTIES = OPTIONAL_FOR_MEMBERS | {"RT01"}
# Users read these and do not build them, so their fields stand under Attributes, not Parameters.
RETURNED = [
    "fastvi.BatchResult",
    "fastvi.GameResult",
    "fastvi.History",
    "fastvi.Iterate",
    "fastvi.Result",
    "fastvi.traffic.Pairs",
    "fastvi.traffic.Path",
]


def members(cls):
    """The public methods and properties, but for those that another library defines."""
    foreign = [base for base in cls.__mro__ if not base.__module__.startswith("fastvi")]
    for name in dir(cls):
        if name.startswith("_") or any(hasattr(base, name) for base in foreign):
            continue
        member = inspect.getattr_static(cls, name)
        if isinstance(member, property):
            yield name, OPTIONAL_FOR_PROPERTIES
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            yield name, OPTIONAL_FOR_MEMBERS


def public_names():
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.ismodule(thing):
                yield path, OPTIONAL
            if inspect.isclass(thing):
                yield from ((f"{path}.{member}", optional) for member, optional in members(thing))


PUBLIC_NAMES = dict(public_names())


@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_sections_and_parameters(name):
    optional = PUBLIC_NAMES[name] | ({"PR01"} if name in RETURNED else set())
    assert [error for error in validate(name)["errors"] if error[0] not in optional] == []


@pytest.mark.parametrize("name", RETURNED)
def test_each_field_of_a_returned_type_is_described(name):
    cls = pkgutil.resolve_name(name)
    described = {
        field.strip()
        for base in cls.__mro__
        for attribute in NumpyDocString(inspect.getdoc(base) or "")["Attributes"]
        for field in attribute.name.split(",")
    }
    assert described
    assert {field for field in inspect.get_annotations(cls) if field[0] != "_"} <= described


@pytest.mark.parametrize("module", WITH_EXAMPLES, ids=lambda module: module.__name__)
def test_examples(module, tmp_path, monkeypatch):
    matplotlib.use("agg")
    (tmp_path / "examples").symlink_to(Path(__file__).parents[1] / "examples")
    monkeypatch.chdir(tmp_path)
    # No globals, so an example works as it is pasted.
    outcome = doctest.testmod(module, globs={}, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    listed = re.findall(r"^   (\w\S*)$", page, re.MULTILINE)
    public = [name for name, optional in PUBLIC_NAMES.items() if optional is OPTIONAL]
    assert sorted(listed) == sorted(re.sub(r"fastvi\.(traffic\.)?", "", name) for name in public)
