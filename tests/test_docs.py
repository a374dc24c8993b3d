"""The manual names everything that exists, and its examples run."""

import doctest
import inspect
import re
import shlex
import shutil
from importlib import import_module

import pytest

import mrpfit
from mrpfit.config.fields import Settings
from support import ROOT, cli, write

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def words_in_code(page):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page.read_text("utf-8")))))


def keys_of(section):
    return set(section.model_fields).union(*map(keys_of, section.__subclasses__()))


@pytest.fixture
def clone():
    for folder in ("configs", "sample_catalogs"):
        shutil.copytree(ROOT / folder, folder)


def test_every_config_key_and_public_name_is_documented():
    for command in ("fit", "forecast", "cosmo", "smhm", "evaluate"):
        import_module(f"mrpfit.config.{command}")
    assert keys_of(Settings) - words_in_code(DOCS / "config.md") == set()
    assert set(mrpfit.__all__) - words_in_code(DOCS / "python.md") == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        text = (page.parent / target if target else page).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]


def test_the_readme_shows_real_output(clone):
    shown = blocks(ROOT / "README.md", "text")[0]
    assert cli("fit", "configs/fit_boxes.yaml", "--no-plots").stdout == shown


@pytest.mark.parametrize(
    "code", [code for page in PAGES for code in blocks(page, "python")], ids=lambda _: ""
)
def test_a_python_example_runs(code, clone, capsys):
    names = {}
    exec(code, names)
    assert "status: ok" in capsys.readouterr().out or names["result"].status == "ok"


@pytest.mark.parametrize("name", sorted(set(mrpfit.__all__) - {"__version__"}))
def test_each_public_name_has_an_example_that_runs(name, clone):
    text = inspect.getdoc(getattr(mrpfit, name))
    test = doctest.DocTestParser().get_doctest(text, {"mrpfit": mrpfit}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted and not failed


@pytest.mark.parametrize("case", blocks(DOCS / "cases.md", "sh"), ids=lambda case: case.split()[2])
@pytest.mark.usefixtures("without_intervals")
def test_a_worked_case_runs_without_a_clone(case):
    for line in case.replace("\\\n", " ").splitlines():
        command, _, saved = line.partition(" > ")
        words = shlex.split(command, comments=True)[1:]
        result = cli(*words, *["--no-plots"] * (words[0] in ("fit", "evaluate")))
        assert result.exit_code == 0, result.stderr
        if saved:
            write(saved, result.stdout)
