import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name

import pytest

import mrpfit
from mrpfit.cli.main import main
from mrpfit.datasets.dataset import Dataset
from support import LARGE_BOX, ROOT

PACKAGE = ROOT / "mrpfit"
MAY_IMPORT = {
    "cli": {"commands", "outputs", "datasets", "config"},
    "commands": {"outputs", "analysis", "datasets", "functions", "stored", "config", "engine"},
    "outputs": {"analysis", "datasets", "functions", "stored", "config", "engine"},
    "analysis": {"datasets", "functions", "stored", "config", "engine"},
    "datasets": {"catalogs", "functions", "stored", "config", "engine"},
    "functions": {"stored", "config", "engine"},
    "stored": {"engine"},
    "catalogs": {"stored"},
    "config": {"engine"},
    "engine": set(),
}


def imports_of(name, source):
    """The modules that a module imports anywhere, by absolute or relative names."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


@pytest.fixture(scope="module")
def graph():
    sources = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
        for path in PACKAGE.rglob("*.py")
    }
    return {name: set(imports_of(name, text)) & sources.keys() for name, text in sources.items()}


def test_relative_and_nested_imports_are_seen():
    source = "def f():\n    from ..cli import main\n    from . import fit"
    assert {"mrpfit.cli.main", "mrpfit.config.fit"} <= set(imports_of("mrpfit.config.load", source))


def test_imports_run_one_way(graph):
    for name, imported in graph.items():
        package = name.split(".")[1]
        used = {module.split(".")[1] for module in imported} & MAY_IMPORT.keys()
        if package not in ("__init__", "__main__"):
            assert used <= MAY_IMPORT.get(package, set()) | {package}, name


def test_no_import_circle_joins_modules_or_folders(graph):
    folders = defaultdict(set)
    for name, imported in graph.items():
        # The top folder holds both the entry points and the modules that all may import.
        if name.count(".") > 1:
            own = name.rpartition(".")[0]
            folders[own] |= {module.rpartition(".")[0] for module in imported} - {own}
    for edges in (graph, folders):
        assert len(list(TopologicalSorter(edges).static_order())) >= len(edges)


def test_nothing_above_the_data_sets_knows_their_kinds(graph):
    kinds = {name for name in graph if name.startswith("mrpfit.datasets") and _defines_a_kind(name)}
    assert {"mrpfit.datasets.catalogs.cone_errors", "mrpfit.datasets.curves.count_curve"} <= kinds
    for package in ("analysis", "outputs", "commands", "cli"):
        for path in (PACKAGE / package).rglob("*.py"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            assert not graph[name] & kinds, name
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
            # `digest` reads catalogues alone, and fits nothing.
            if name != "mrpfit.commands.digest":
                assert not attributes & {"catalogs", "plan", "tally", "cone"}, name


def _defines_a_kind(name):
    return any(
        isinstance(value, type) and Dataset in value.__mro__[1:] and value.__module__ == name
        for value in vars(import_module(name)).values()
    )


def test_each_subcommand_has_one_module():
    commands = {path.stem for path in PACKAGE.glob("commands/[!_]*.py")}
    assert commands == {name.replace("-", "_") for name in main.commands}


def test_every_public_name_loads():
    assert all(getattr(mrpfit, name) for name in mrpfit.__all__)


def test_the_command_starts_without_the_slow_libraries():
    code = "import sys, mrpfit.cli.main; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_fit_of_exact_masses_loads_no_slow_library():
    slow = {"scipy.special", "matplotlib", "astropy", "emcee", "mpmath"}
    code = f"import sys, mrpfit; mrpfit.fit(sys.argv[1]); print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, LARGE_BOX], text=True) == "set()\n"
