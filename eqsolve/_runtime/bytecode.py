"""What a function's compiled Python says: a digest of it, and the names that it reads."""

import dis
import functools
import hashlib
from types import CodeType
from typing import NamedTuple


class Reading(NamedTuple):
    """Of one function, with those defined inside it. Its file and line numbers do not count."""

    digest: bytes
    global_names: tuple[str, ...]
    attributes: frozenset[str]
    imports: tuple[str, ...]


@functools.lru_cache(maxsize=4096)
def read(code: CodeType) -> Reading:
    inner = [read(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    constants = [_spelled(constant) for constant in code.co_consts]
    arguments = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
    names = (code.co_name, code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    text = repr((code.co_code, code.co_exceptiontable, constants, arguments, names))
    steps = list(dis.get_instructions(code))
    global_names = {step.argval for step in steps if step.opname.startswith("LOAD") and _is_global(step.opname)}
    imports = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
    return Reading(
        hashlib.sha256(text.encode(errors="backslashreplace")).digest(),
        tuple(sorted(global_names.union(*(one.global_names for one in inner)))),
        frozenset(code.co_names).union(*(one.attributes for one in inner)),
        tuple(sorted(imports.union(*(one.imports for one in inner)))),
    )


def _is_global(operation: str) -> bool:
    return "GLOBAL" in operation or operation == "LOAD_NAME"


def _spelled(constant: object) -> object:
    if isinstance(constant, CodeType):
        return read(constant).digest
    if isinstance(constant, frozenset):  # its order differs from one process to the next
        return sorted(map(repr, constant))
    return constant
