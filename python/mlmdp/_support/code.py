"""What can be read from functions and classes."""

from __future__ import annotations

import dis
import functools
import sys
import sysconfig
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType
from typing import Any


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module is installed, and not the user's work in progress."""
    if module is None or module.split(".")[0] in ("mlmdp", "mlmdp_fast", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))


def names_in(code: CodeType, operations: tuple[str, ...]) -> Iterator[str]:
    """The names that these operations take, in the code and in the functions nested in it."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant, operations)


def globals_of(function: FunctionType) -> dict[str, Any]:
    names = names_in(function.__code__, ("LOAD_GLOBAL", "LOAD_NAME"))
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def held_by(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def rebound(function: FunctionType, others: dict[int, Any]) -> FunctionType:
    """The function with `others[id(x)]` in place of each such x that it refers to."""
    cells = function.__closure__ or ()
    moved = {name: others[id(x)] for name, x in globals_of(function).items() if id(x) in others}
    if not moved and not any(id(held_by(cell)) in others for cell in cells):
        return function
    twin = FunctionType(
        function.__code__,
        function.__globals__ | moved if moved else function.__globals__,
        function.__name__,
        function.__defaults__,
        tuple(CellType(others[id(held_by(c))]) if id(held_by(c)) in others else c for c in cells),
    )
    twin.__kwdefaults__, twin.__qualname__ = function.__kwdefaults__, function.__qualname__
    return twin
