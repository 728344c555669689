"""`help()` on each public name gives every argument, the return value, and an example that runs."""

import doctest
import inspect
import re

import pytest

import tsad
from tsad.io.arguments import OPTIONS


def own_members(cls):
    """The public methods and properties that tsad defines, but for hooks that Lightning or torch call."""
    if cls.__name__.endswith("Module"):
        return ["of_size"]
    own = [base for base in cls.__mro__ if base.__module__.startswith("tsad")]
    found = {key: value for base in own for key, value in vars(base).items() if not key.startswith("_")}
    return [key for key, value in found.items() if inspect.isroutine(value) or isinstance(value, property)]


PUBLIC = {name: getattr(tsad, name) for name in tsad.__all__}
CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}
PUBLIC |= {f"{name}.{key}": getattr(cls, key) for name, cls in CLASSES.items() for key in own_members(cls)}
ONLY_RETURNED = {"Model", "Scores", "Detection", "Job", "SensorClusters", "TsadError"}
FOR_SUBCLASSES = {"Member.refit", "Member.saved_tensors"}
EXAMPLES = {
    each.__doc__: name for name, each in (PUBLIC | {"tsad": tsad}).items() if ">>>" in (each.__doc__ or "")
}


def section(thing, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", inspect.cleandoc(thing.__doc__), re.MULTILINE)
    return found[1] if found else ""


def entries(thing, title):
    heads = re.findall(r"^    \**(\w+(?:, \w+)*):", section(thing, title), re.MULTILINE)
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_is_complete(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    if isinstance(thing, property):
        return
    if name in ONLY_RETURNED:
        fields = {key for key in inspect.get_annotations(thing) if not key.startswith("_")}
        assert entries(thing, "Attributes") == fields
    else:
        assert entries(thing, "Args") == set(inspect.signature(thing).parameters) - {"self"}
    if name not in CLASSES:
        assert bool(section(thing, "Returns")) == (inspect.signature(thing).return_annotation is not None)
    owner, _, method = name.partition(".")
    if not section(thing, "Example") and name not in FOR_SUBCLASSES:
        assert method
        assert f"{method}(" in section(CLASSES[owner], "Example")


def test_help_on_inspect_lists_every_reading_option():
    assert entries(tsad.inspect, "Keyword Args") == set(OPTIONS)


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_the_example_runs(text, desk):
    example = doctest.DocTestParser().get_doctest(text, {"tsad": tsad}, EXAMPLES[text], None, None)
    assert not doctest.DocTestRunner().run(example).failed
