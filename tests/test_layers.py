"""Imports point downward only, and pandapower stays behind the adapter."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pp_robust_se"
LAYERS = [  # from the bottom; a module may import its own part, and those of lower layers
    {"arrays", "errors", "priors"},
    {"findings", "kernels"},
    {"report"},
    {"options", "result", "solver"},
    {"model", "linear", "search"},
    {"metering"},
    {"bad_data"},
    {"hypotheses"},
    {"method"},
    {"adapter"},
    {"bounds", "files", "series", "simulate"},
    {"calibration"},
    {"plotting"},
    {"api"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
MODULES = sorted(path.relative_to(PACKAGE).with_suffix("") for path in PACKAGE.rglob("*.py"))


def imports(module):
    """Each imported module as a tuple of names; this package's own begin with an empty one."""
    tree = ast.parse((PACKAGE / module).with_suffix(".py").read_text("utf-8"))
    tree.body = [each for each in tree.body if not ast.unparse(each).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = ("", *module.parts[: -node.level]) if node.level else ()
            middle = node.module.split(".") if node.module else []
            yield from ((*start, *middle, alias.name) for alias in node.names)


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_a_module_imports_only_what_it_may(module):
    own = module.parts[0]
    for top, *rest in imports(module):
        if not top and rest[0] != own:
            assert LEVEL.get(rest[0], LEVEL["__init__"]) < LEVEL[own], rest
        if top == "pandapower":
            assert own in ("adapter", "cli", "simulate")
            is_private = any(name.startswith("_") or name == "pypower" for name in rest)
            assert module.name == "internals" or not is_private
        assert (
            top != "pandas"
            or not LEVEL["model"] <= LEVEL[own] <= LEVEL["method"]
            or own == "linear"
        )
        assert top != "pandas" or own != "solver"


@pytest.mark.slow
def test_the_slow_imports_wait_until_they_are_needed():
    code = (
        "import sys, pp_robust_se; print({'cvxpy', 'matplotlib', 'pandapower'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "module", [each for each in MODULES if each.parts[0] == "adapter"], ids=str
)
def test_the_adapter_never_solves(module):
    solving = {"estimator", "starts", "loop", "fitting", "task", "least_squares", "iteration"}
    assert not any(solving & set(names[1:3]) for names in imports(module) if not names[0])
