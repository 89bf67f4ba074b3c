"""Rules about the source that import-linter cannot state."""

import ast
import collections
import graphlib
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src" / "tiltcore"
TREES = {path: ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py")}
NAMED_TUPLE_MEMBERS = {"_replace", "_asdict", "_fields", "_make"}


def package_of(path):
    parts = path.relative_to(SOURCE).parts
    return parts[:2] if parts[0] == "estimators" else parts[:1]


def module_of(path):
    return ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


def nodes_of(kind):
    return [(path, node) for path, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def is_own_object(node):
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", None) == "super"
    return getattr(node, "id", None) in ("self", "cls")


def test_no_package_reads_the_private_attributes_of_another():
    owners = collections.defaultdict(set)
    for path, definition in nodes_of(ast.ClassDef):
        for member in definition.body:
            for target in (member, getattr(member, "target", None), *getattr(member, "targets", ())):
                owners[getattr(target, "name", None) or getattr(target, "id", None)].add(package_of(path))
    attributes = nodes_of(ast.Attribute)
    for path, node in attributes:
        if isinstance(node.ctx, ast.Store) and is_own_object(node.value):
            owners[node.attr].add(package_of(path))

    foreign = [
        f"{module_of(path)}:{node.lineno} {node.attr}"
        for path, node in attributes
        if node.attr.startswith("_")
        and not node.attr.startswith("__")
        and node.attr not in NAMED_TUPLE_MEMBERS
        and not is_own_object(node.value)
        and package_of(path) not in owners[node.attr]
    ]
    assert foreign == []


def test_no_ability_is_found_by_probing_for_a_private_name():
    probes = [
        f"{module_of(path)}:{call.lineno}"
        for path, call in nodes_of(ast.Call)
        if getattr(call.func, "id", None) == "hasattr" and str(getattr(call.args[1], "value", "")).startswith("_as_")
    ]
    assert probes == []


def test_modules_import_each_other_without_cycles():
    """Imports inside functions count, and so do those for type checking."""
    modules = {module_of(path) for path in TREES}
    imports = collections.defaultdict(set)
    for path, statement in nodes_of(ast.ImportFrom):
        for alias in statement.names:
            submodule = f"{statement.module}.{alias.name}"
            imports[module_of(path)].add(submodule if submodule in modules else statement.module)
    # Density.fit and DensityFit.density return each other's types, so that one import for annotations remains.
    imports["tiltcore.densities.density_fit"].remove("tiltcore.densities.density")
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("tiltcore.numerics.optimize") < order.index("tiltcore.estimation.problem")


def test_one_name_means_one_class():
    names = collections.Counter(node.name for _, node in nodes_of(ast.ClassDef) if not node.name.startswith("_"))
    assert [name for name, count in names.items() if count > 1] == []
