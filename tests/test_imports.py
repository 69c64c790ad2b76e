"""Imports go one way."""

import ast
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Each part of `verify`, with the other parts that it may import. All may count their work.
MAY_IMPORT = {
    "_work": set(),
    "_model": set(),
    "_simulation": {"_model"},
    "_check": {"_model", "_simulation"},
    "_runtime": {"_model", "_simulation", "_check"},
    "_search": {"_model", "_simulation", "_check", "_runtime"},
    "_result": {"_model", "_simulation", "_check", "_runtime"},
    "_resume": {"_model", "_check", "_runtime", "_search", "_result"},
    "_api": {"_resume", "_model", "_simulation", "_check", "_runtime", "_search", "_result"},
    "_margins": {"_api", "_model", "_simulation", "_check", "_search", "_runtime", "_result"},
    "_cli": {"_model", "_simulation", "_runtime", "_search", "_result", "_api", "_margins"},
    "_shared": {"_model", "_simulation", "_runtime", "_search"},
}
METHODS = ("flow", "lifted", "split")


def imports(part):
    """The dotted name of everything that a folder or module imports."""
    paths = list((ROOT / part).rglob("*.py")) or [ROOT / f"{part}.py"]
    found = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def parts_of(package, names):
    return {name.removeprefix(f"{package}.").split(".")[0] for name in names if name.startswith(f"{package}.")}


def libraries(part):
    return {name.split(".")[0] for name in imports(part)} - sys.stdlib_module_names


def test_every_part_of_verify_has_its_place():
    assert {path.stem for path in (ROOT / "verify").glob("_[!_]*")} == set(MAY_IMPORT)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_of_verify_imports_only_earlier_ones(part):
    assert parts_of("verify", imports(f"verify/{part}")) <= MAY_IMPORT[part] | {part, "_work"}


@pytest.mark.parametrize("part", ["_search", "_check"])
@pytest.mark.parametrize("method", METHODS)
def test_no_method_imports_another(part, method):
    assert parts_of(f"verify.{part}", imports(f"verify/{part}/{method}")) & set(METHODS) == {method}


@pytest.mark.parametrize("package", ["verify", "training"])
def test_no_files_import_each_other_in_a_circle(package):
    """An import for type checking, or within a function, counts too."""
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in (ROOT / package).rglob("*.py")}
    needs = {}
    for module in modules:
        names = imports(module.replace(".", "/"))
        needs[module] = {part for name in names for part in (name, name.rpartition(".")[0]) if part in modules}
    assert any(needs.values())
    TopologicalSorter(needs).prepare()


@pytest.mark.parametrize("folder", ["verify/_check", "verify/_check/engine"])
def test_nor_do_the_checkers_folders(folder):
    parts = {path.stem for path in (ROOT / folder).glob("[!_]*")}
    needs = {part: parts_of(folder.replace("/", "."), imports(f"{folder}/{part}")) - {part} for part in parts}
    assert any(needs.values())
    TopologicalSorter(needs).prepare()


def test_no_package_imports_a_later_one():
    assert not libraries("torch_sa") & {"verify", "training"}
    assert "training" not in libraries("verify")


@pytest.mark.parametrize(
    ("user", "package"), [("verify", "torch_sa"), ("training", "torch_sa"), ("training", "verify")]
)
def test_packages_share_private_names_through_one_module(user, package):
    assert {part for part in parts_of(package, imports(user)) if part.startswith("_")} == {"_shared"}


def test_the_checker_imports_no_solver():
    allowed = {"verify", "torch_sa", "numpy", "scipy", "flint", "torch", "threadpoolctl", "llvmlite"}
    assert libraries("verify/_check") <= allowed
