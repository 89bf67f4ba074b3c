"""api.txt pins every public name, signature and result. Add to it with `python tests/test_api.py`; remove nothing."""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import tiltcore as tc

PINNED = Path(__file__).with_name("api.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"


def signature(function):
    found = inspect.signature(function)
    arguments = [x.replace(annotation=x.empty) for x in found.parameters.values() if x.name != "self"]
    return str(found.replace(parameters=arguments, return_annotation=found.empty))


def members(kind):
    """Each public member with its signature, and the classes that it may give."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("tiltcore")]
    fields = {name: (base, x) for base in bases[::-1] for name, x in vars(base).get("__annotations__", {}).items()}
    for name in sorted({*fields, *(name for base in bases for name in vars(base))}):
        if not name.startswith("_"):
            member = inspect.getattr_static(kind, name, None)
            getter = getattr(member, "fget", None) or getattr(member, "func", member)
            gives = results_of(getter) if inspect.isfunction(getter) else named_in(*fields.get(name, (kind, "")))
            yield name + (signature(member) if inspect.isfunction(member) else ""), gives


def results_of(function):
    return named_in(function, function.__annotations__.get("return"))


def named_in(owner, annotation):
    """The package's classes in an annotation, whether or not it is text and they are imported at run time."""
    module = sys.modules[owner.__module__]
    names = set(re.findall(r"\w+", str(annotation).replace("pd.Series", "")))
    homes = re.findall(r"from (tiltcore\S*) import", inspect.getsource(module))
    homes += [x.__name__ for x in vars(module).values() if inspect.ismodule(x) and x.__name__.startswith("tiltcore")]
    scope = {name: x for home in (*homes, module.__name__) for name, x in vars(importlib.import_module(home)).items()}
    kinds = [scope[name] for name in names if inspect.isclass(scope.get(name))]
    return [kind for kind in kinds if kind.__module__.startswith("tiltcore")]


def is_called_by_users(thing):
    """Results and base classes are exported to be named, and their constructors are private."""
    return thing.__name__ not in re.findall(r"`tc\.(\w+)`", REFERENCE.read_text().partition("## Types")[2])


def describe():
    exported = {getattr(tc, name): f"tc.{name}" for name in tc.__all__ if name != "datasets"}
    exported[tc.datasets.us_macro] = "tc.datasets.us_macro"
    waiting, entries = list(exported), []
    for thing in waiting:
        lines = [exported.get(thing, thing.__name__)]
        if inspect.isclass(thing) and issubclass(thing, Exception):
            lines.append(f"    derives from {', '.join(base.__name__ for base in thing.__bases__)}")
        elif thing in exported and is_called_by_users(thing):
            lines.append(f"    {signature(thing)}")
        for text, gives in members(thing) if inspect.isclass(thing) else [("", results_of(thing))]:
            lines += [f"    .{text}"] * bool(text)
            waiting += [kind for kind in gives if kind not in waiting]
        entries.append("\n".join(lines))
    return "\n".join(sorted(entries, key=lambda entry: (not entry.startswith("tc."), entry.lower()))) + "\n"


def test_the_api_is_as_pinned():
    assert describe().splitlines() == PINNED.read_text().splitlines()


def test_the_stub_exports_what_it_imports():
    stub = Path(tc.datasets.__file__).parents[1] / "__init__.pyi"
    assert sorted(re.findall(r'"(\w+)",', stub.read_text())) == tc.__all__


def test_importing_loads_nothing_heavy():
    code = "import sys, tiltcore; tiltcore.gmm; print(*{'scipy', 'matplotlib', 'joblib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


if __name__ == "__main__":
    PINNED.write_text(describe())
