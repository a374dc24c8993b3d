"""The rules of plain code that can be checked by a program. See docs/architecture.md."""

import ast

import pytest

from support import ROOT

# Each of these has stood for many different quantities.
VAGUE_NAMES = {"each", "own", "rises", "bends", "pull", "levers", "trait", "traits"}
MOST_LINES_IN_FUNCTION = 50


def faults_in(source):
    """Yield the line and the kind of each fault of style in a module."""
    for node in ast.walk(ast.parse(source)):
        if _name_given_by(node) in VAGUE_NAMES:
            yield node.lineno, "a vague name"
        if _joins_assignments(node):
            yield node.lineno, "several assignments on one line"
        if _multiplies_by_a_condition(node):
            yield node.lineno, "a condition as arithmetic"
        if isinstance(node, ast.FunctionDef) and _lines_of_code(node) > MOST_LINES_IN_FUNCTION:
            yield node.lineno, "a long function"


def _name_given_by(node):
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        return node.id
    if isinstance(node, ast.arg):
        return node.arg
    return None


def _joins_assignments(node):
    if not (isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)):
        return False
    return isinstance(node.targets[0], ast.Tuple)


def _multiplies_by_a_condition(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    return _is_condition(node.left) or _is_condition(node.right)


def _is_condition(node):
    if isinstance(node, ast.Name):
        return node.id.startswith(("is_", "has_"))
    return isinstance(node, ast.Compare)


def _lines_of_code(function):
    statements = function.body[1:] if ast.get_docstring(function) else function.body
    return function.end_lineno - statements[0].lineno + 1 if statements else 0


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("names = [each.name for each in datasets]", "a vague name"),
        ("low, name = min(masses), path.stem", "several assignments on one line"),
        ("margin = 1.5 * (error > 0)", "a condition as arithmetic"),
        ("margin = 1.5 * has_error", "a condition as arithmetic"),
        ("def step():\n" + "    walk()\n" * (MOST_LINES_IN_FUNCTION + 1), "a long function"),
    ],
    ids=["name", "assignments", "comparison", "named condition", "length"],
)
def test_each_kind_of_fault_is_seen(source, fault):
    assert list(faults_in(source)) == [(1, fault)]


def test_the_package_has_none_of_these_faults():
    faults = [
        f"{path.relative_to(ROOT)}:{line}: {fault}"
        for path in sorted((ROOT / "mrpfit").rglob("*.py"))
        for line, fault in faults_in(path.read_text("utf-8"))
    ]
    assert not faults
