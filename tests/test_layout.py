import ast
import subprocess
import sys

import mrpfit
from support import LARGE_BOX, ROOT

MAY_IMPORT = {
    "cli": {"jobs", "config"},
    "jobs": {"config", "catalogs", "engine", "outputs"},
    "config": set(),
    "catalogs": set(),
    "engine": set(),
    "outputs": {"engine"},
}


def test_imports_run_one_way():
    for package, allowed in MAY_IMPORT.items():
        for path in (ROOT / "mrpfit" / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    names = [(prefix + alias.name).split(".") for alias in node.names]
                    used = {parts[1] for parts in names if parts[0] == "mrpfit"} & set(MAY_IMPORT)
                    assert used <= allowed | {package}, path


def test_every_public_name_loads():
    assert all(getattr(mrpfit, name) for name in mrpfit.__all__)


def test_the_command_starts_without_the_slow_libraries():
    code = "import sys, mrpfit.cli.main; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_fit_of_exact_masses_loads_no_slow_library():
    slow = {"scipy.special", "matplotlib", "astropy", "emcee", "mpmath"}
    code = f"import sys, mrpfit; mrpfit.fit(sys.argv[1]); print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, LARGE_BOX], text=True) == "set()\n"
