"""No private name crosses a module.

Ruff cannot say this: PLC2701 ignores imports within a package, and SLF001 also refuses a private
attribute in the module that defines it.
"""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Public despite their look: in os, in named tuples, and in Django's models.
PUBLIC = {"_exit", "_replace", "_asdict", "_fields", "_make", "_meta", "_state"}
PUBLIC |= {"_from_testcase"}  # Nothing else marks the transaction of a Django TestCase.
PUBLIC |= {"_get_running_loop", "_set_running_loop"}  # They are in asyncio.__all__.


def foreign_private_names(source):
    """The private names that a module imports, or reads from an object without defining them."""
    imported, read, defined = set(), set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.ImportFrom(names=names):
                imported |= {each.name for each in names}
            case ast.Attribute(attr=name, ctx=ast.Store(), value=ast.Name(id="self" | "cls")):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls")):
                pass  # A subclass may use what it inherits.
            case ast.Attribute(attr=name):
                read.add(name)
            case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                defined.add(name)
            case ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
    names = imported | (read - defined - PUBLIC)
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


@pytest.mark.parametrize("package", ["sequencer", "projections", "storage_adapters"])
def test_no_private_name_crosses_a_module(package):
    assert not {
        f"{path.relative_to(ROOT)}: {name}"
        for path in (ROOT / package).rglob("*.py")
        for name in foreign_private_names(path.read_bytes())
    }


def test_imports_and_attributes_are_both_found():
    source = "from a import _b, __version__\nc._d = c._own\nself._own = 1"
    assert foreign_private_names(source) == {"_b", "_d"}
