"""A digest of functions together with everything that they can read, taken without running them.

It follows closures, globals, defaults, attributes and classes. Only what is known to be harmless is accepted: at
anything else, such as a file, a clock or a random generator, there is no digest, and the caller must trace.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

# Their functions depend only on their arguments and on the library's version, apart from `_IMPURE`.
_LIBRARIES = {"eqsolve", "jax", "jaxlib", "numpy", "scipy", "optax", "ml_dtypes", "builtins", "math", "cmath"}
_LIBRARIES |= {"abc", "collections", "dataclasses", "enum", "functools", "itertools", "operator", "reprlib"}
_LIBRARIES |= {"types", "typing", "_functools", "_operator", "_thread"}
# Within those libraries, these modules, names and attributes can reach files, random numbers or variables by name.
_IMPURE_MODULES = ("numpy.random", "numpy.lib", "numpy.ctypeslib", "scipy.io", "scipy.datasets", "jax._src.config")
_IMPURE = {"open", "input", "eval", "exec", "globals", "vars", "dir", "getattr", "hasattr", "__import__", "id", "hash"}
_IMPURE |= {"load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "load_npz", "datetime64", "config"}
_IMPURE |= {"attrgetter", "methodcaller", "bmat", "get_type_hints", "ForwardRef"}
_IMPURE_ATTRIBUTES = {"rvs", "read", "__dict__", "__globals__", "__builtins__", "__getattribute__", "__subclasses__"}
_IMPURE_ATTRIBUTES |= {"__annotations__", "__doc__", "__module__", "f_globals", "f_back"}
# A format such as "{0.shift}" reads an attribute whose name stands in no function's list of names.
_BY_NAME_IN_A_STRING = {"format", "format_map"}
# These members of a table are harmless. Some others look up the caller's variables (`query`), or draw numbers.
_OF_A_TABLE = {"loc", "iloc", "at", "iat", "values", "to_numpy", "tolist", "to_list", "item", "items", "keys", "get"}
_OF_A_TABLE |= {"index", "columns", "name", "shape", "size", "ndim", "dtype", "array", "T", "transpose", "squeeze"}
_OF_A_TABLE |= {"sum", "prod", "mean", "median", "std", "var", "cov", "min", "max", "quantile", "count", "all", "any"}
_OF_A_TABLE |= {"abs", "clip", "round", "dot", "add", "diff", "cumsum", "cumprod", "where", "astype", "copy", "take"}
_OF_A_TABLE |= {"argmin", "argmax", "argsort", "searchsorted", "unique", "nunique", "isna", "notna", "fillna", "repeat"}
# A value of one of these types is fully described by its repr. So is a slice, by those of its three parts.
_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, slice, type(...), type(NotImplemented)}
_CONTAINERS = (tuple, list, dict, set, frozenset)
# Python keeps these members, and the descriptors below, about a class or function. They are left out.
_BOOKKEEPING = {"__doc__", "__annotations__", "__annotate__", "__type_params__", "__module__", "__qualname__"}
_BOOKKEEPING |= {"__dict__", "__weakref__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"}
_BOOKKEEPING |= {"__orig_bases__", "__parameters__", "__firstlineno__", "__slotnames__"}
_DESCRIPTORS = {"member_descriptor", "getset_descriptor", "_tuplegetter"}
_WRITTEN_IN_C = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE
_MOST_OBJECTS = 20_000  # past this, tracing is quicker


class Fingerprint(NamedTuple):
    """The digest of a value, with counts of the functions that were met in taking it."""

    digest: str | None  # None where something could not be vouched for
    user_functions: int  # how many functions from outside the libraries were met
    callables: int  # those and all others that a library does not export, such as wrappers and partials


class _Opaque(Exception):
    """The walk met something whose behaviour no digest can vouch for."""


def fingerprint(value: object) -> Fingerprint:
    """Take the fingerprint of `value`. Equal digests mean equal behaviour, in this process or another."""
    walk = _Walk()
    try:
        walk.add(value)
        walk.add_modules()
        walk.check_lookups()
    except Exception:  # a user's object may fail in any way when it is looked at
        return Fingerprint(digest=None, user_functions=sys.maxsize, callables=sys.maxsize)
    digest = hashlib.sha256(ascii(walk.parts).encode()).hexdigest()
    return Fingerprint(digest, walk.user_functions, walk.callables)


class Bytecode(NamedTuple):
    """What the compiled Python of one function shows, the functions defined inside it included."""

    digest: bytes  # of all but its file and line numbers
    global_names: tuple[str, ...]  # the globals and builtins that it reads
    attributes: frozenset[str]  # every name that it may look up on an object
    imports: tuple[str, ...]  # the modules that it imports when it runs


@functools.lru_cache(maxsize=4096)
def read_bytecode(code: types.CodeType) -> Bytecode:
    """Digest a function's code, and list the names that it reads."""
    constants = [_repeatable(constant) for constant in code.co_consts]
    arguments = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
    names = (code.co_name, code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    text = repr((code.co_code, code.co_exceptiontable, constants, arguments, names))

    instructions = list(dis.get_instructions(code))
    global_names = {one.argval for one in instructions if _loads_global(one.opname)}
    imports = {one.argval for one in instructions if one.opname == "IMPORT_NAME"}
    attributes = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = read_bytecode(constant)
            global_names.update(inner.global_names)
            imports.update(inner.imports)
            attributes.update(inner.attributes)
    return Bytecode(
        digest=hashlib.sha256(text.encode(errors="backslashreplace")).digest(),
        global_names=tuple(sorted(global_names)),
        attributes=frozenset(attributes),
        imports=tuple(sorted(imports)),
    )


def _loads_global(operation: str) -> bool:
    return operation.startswith("LOAD") and ("GLOBAL" in operation or operation == "LOAD_NAME")


def _repeatable(constant: object) -> object:
    """Return a function's constant in a form whose repr is the same in every process."""
    if isinstance(constant, types.CodeType):
        return read_bytecode(constant).digest
    if isinstance(constant, frozenset):  # its order differs from one process to the next
        return sorted(map(repr, constant))
    return constant


def _in_library(module: object) -> bool:
    """Say whether this is the name of a trusted library's module. Give up the walk if it is an impure one."""
    if not isinstance(module, str) or module.partition(".")[0] not in _LIBRARIES:
        return False
    if module.startswith(_IMPURE_MODULES):
        raise _Opaque
    return True


def _exporter(value: object) -> str | None:
    """Return the library's module that has this callable under its own name, if there is one."""
    name = getattr(value, "__name__", "")
    homes = ["numpy", "scipy.special"] if isinstance(value, np.ufunc) else [getattr(value, "__module__", None)]
    for home in homes:
        if _in_library(home) and getattr(sys.modules.get(str(home)), name, None) is value:
            return home
    return None


def _is_library_callable(member: object) -> bool:
    """Say whether a member of a library's module is one of its callables, and not one that the user put there."""
    inner = getattr(member, "func", None) if isinstance(member, functools.partial) else member
    home = getattr(inner, "__globals__", {}).get("__name__") or getattr(inner, "__module__", None)
    return callable(member) and str(home or type(inner).__module__).partition(".")[0] in _LIBRARIES


class _Walk:
    """One pass over all that a value can reach, which writes a description of each thing to `parts`."""

    def __init__(self) -> None:
        self.parts: list[object] = []
        self.user_functions = 0
        self.callables = 0
        self._table_types: set[type] = set()
        # By id, each object's place in the walk. The object is kept too, so that no id is used twice.
        self._seen: dict[int, tuple[int, object]] = {}
        self._modules: list[types.ModuleType] = []
        self._attributes: set[str] = set()  # the names that the user's functions may look up

    def add(self, value: object) -> None:
        """Describe any value. An object that was met before is referred back to, so that cycles end."""
        kind = type(value)
        if kind in _PLAIN:
            if isinstance(value, slice):
                return self._add_all("slice", (value.start, value.stop, value.step))
            return self._write(kind.__name__, value)
        if type(value) is tuple:  # equal tuples may or may not be one object, so they are never referred back to
            return self._add_all("tuple", value)
        if id(value) in self._seen:
            position, _ = self._seen[id(value)]
            return self._write("again", position)
        if len(self._seen) > _MOST_OBJECTS:
            raise _Opaque
        self._seen[id(value)] = len(self._seen), value
        if callable(value) and not _exporter(value):
            self.callables += 1
        self._add_object(value)

    def add_modules(self) -> None:
        """Add each module's attributes whose name occurs in any function met: a module can be passed around."""
        done: set[tuple[int, str]] = set()
        # An attribute may bring further functions and modules, so this goes on until nothing new is wanted.
        while wanted := {(k, name) for k in range(len(self._modules)) for name in self._attributes} - done:
            done |= wanted
            for k, name in sorted(wanted):
                self._add_attribute(self._modules[k], name)

    def check_lookups(self) -> None:
        """Give up where a library may read a variable whose name stands only in a string."""
        if any(hasattr(kind, name) for kind in self._table_types for name in self._attributes - _OF_A_TABLE):
            raise _Opaque
        if self._attributes & _BY_NAME_IN_A_STRING and not all(_in_library(one.__name__) for one in self._modules):
            raise _Opaque

    def _add_attribute(self, module: types.ModuleType, name: str) -> None:
        """Add a module's attribute, if it has one. A library's own functions are covered by its version."""
        members = vars(module)
        if not _in_library(module.__name__):
            if "__getattr__" in members:
                raise _Opaque
            if name in members:
                self._add_all("attribute", (name, members[name]))
            return
        if name not in members and name in getattr(module, "__all__", ()):
            getattr(module, name, None)  # loaded on first use
        if name in members and name in _IMPURE:
            raise _Opaque
        if name in members and not _is_library_callable(members[name]):
            self._add_all("attribute", (name, members[name]))

    def _write(self, *parts: object) -> None:
        self.parts.append(parts)

    def _add_all(self, label: str, values: Iterable[object]) -> None:
        self._write(label)
        for count, value in enumerate(values):
            if count > _MOST_OBJECTS:
                raise _Opaque
            self.add(value)
        self._write("end")

    def _add_object(self, value: object) -> None:
        """Describe an object that is new to the walk, in the way that its type calls for."""
        if type(value) is np.ndarray or isinstance(value, np.generic | jax.Array):
            self._add_array(value)
        elif type(value) in (pd.DataFrame, pd.Series):
            self._add_table(value)
        elif isinstance(value, np.dtype):
            self._write("dtype", value.descr)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, types.MethodType):
            self._add_all("method", (value.__func__, value.__self__))
        elif type(value) is functools.partial:
            self._add_all("partial", (value.func, value.args, value.keywords, vars(value)))
        elif isinstance(value, staticmethod | classmethod):
            self._add_all(type(value).__name__, [value.__func__])
        elif type(value) is property:
            self._add_all("property", [value.fget])
        elif type(value) is functools.cached_property:
            self._add_all("property", [value.func])
        elif type(value) is types.ModuleType:
            self._add_module(value)
        elif isinstance(value, jax.tree_util.PyTreeDef):
            self._add_structure(value)
        elif isinstance(value, enum.Enum):
            self._add_all("enum", (type(value), value.name, value.value))
        elif callable(value) and (home := _exporter(value)):  # a library's own class or compiled function
            self._write_name(home, getattr(value, "__name__", ""))
        elif isinstance(value, type):
            self._add_class(value)
        else:
            self._add_instance(value)

    def _add_array(self, value: np.ndarray | np.generic | jax.Array) -> None:
        array = np.asarray(value)
        if array.dtype.hasobject:
            raise _Opaque
        self._write(type(value).__name__, array.dtype.descr, array.shape, getattr(value, "weak_type", False))
        self._write(hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).hexdigest())

    def _add_table(self, table: pd.DataFrame | pd.Series) -> None:
        columns = [column for _, column in table.items()] if table.ndim == 2 else [table]
        self._table_types.add(type(table))
        self._write("table", table.ndim)
        self.add(table.attrs)
        for column in (table.index, *columns):
            if not isinstance(column.dtype, np.dtype):
                raise _Opaque
            values = column.to_numpy()
            self._add_all("column", (column.name, values.tolist() if values.dtype.hasobject else values))

    def _add_module(self, module: types.ModuleType) -> None:
        if _in_library(module.__name__):
            self._write_name(module.__name__, "")
        elif module.__name__.partition(".")[0] in sys.stdlib_module_names:
            raise _Opaque
        self._modules.append(module)

    def _write_name(self, module: str, name: str) -> None:
        if name in _IMPURE:
            raise _Opaque
        self._write("library", module, name, getattr(sys.modules[module.partition(".")[0]], "__version__", ""))

    def _add_function(self, function: types.FunctionType) -> None:
        """Describe a function by its code and what it captured, and a user's also by its globals and imports."""
        bytecode = read_bytecode(function.__code__)
        self._write("function", bytecode.digest)
        cells = [_contents(cell) for cell in function.__closure__ or ()]
        captured = (*cells, function.__defaults__, function.__kwdefaults__)
        home = function.__globals__.get("__name__")
        if _in_library(home):
            self._write_name(str(home), function.__qualname__)
            # A library's decorator takes the module and name of the user's function that it holds.
            owner = sys.modules.get(function.__module__) if _in_library(function.__module__) else None
            if getattr(owner, function.__qualname__, None) is not function:
                self._add_all("captured", captured)
            return
        self.user_functions += 1
        if bytecode.attributes & _IMPURE_ATTRIBUTES:
            raise _Opaque
        self._attributes |= bytecode.attributes
        self._add_all("captured", captured)
        self._add_members(vars(function))
        scope = function.__globals__
        builtins = function.__builtins__  # type: ignore[attr-defined, unused-ignore]
        self._add_all("globals", [scope.get(name, builtins.get(name)) for name in bytecode.global_names])
        for name in bytecode.imports:
            if not _in_library(name):
                raise _Opaque
            self._add_all("import", (sys.modules[name.partition(".")[0]], sys.modules[name]))

    def _add_members(self, members: Mapping[str, object]) -> None:
        kept = [
            (name, value)
            for name, value in members.items()
            if name not in _BOOKKEEPING and type(value).__name__ not in _DESCRIPTORS
        ]
        self._add_all("members", kept)

    def _add_class(self, kind: type) -> None:
        if kind.__flags__ & _WRITTEN_IN_C:
            raise _Opaque
        self._add_all("class", (kind.__qualname__, type(kind), kind.__bases__))
        self._add_members(vars(kind))

    def _add_instance(self, value: object) -> None:
        """Describe an object by its class and its state. One written in C may have state that cannot be seen."""
        if isinstance(value, jax.stages.Wrapped):  # under jax.jit
            return self._add_all("jit", [vars(value)["__wrapped__"]])
        kind = type(value)
        known = (object, types.SimpleNamespace, *_CONTAINERS)
        if any(base.__flags__ & _WRITTEN_IN_C and base not in known for base in kind.__mro__):
            raise _Opaque
        self.add(kind)
        if isinstance(value, _CONTAINERS):
            self._add_all("items", value.items() if isinstance(value, dict) else value)
        self._add_members(getattr(value, "__dict__", {}))
        for base in kind.__mro__:
            if "__slots__" in vars(base):
                slots = [name for name, slot in vars(base).items() if isinstance(slot, types.MemberDescriptorType)]
                self._add_all("slots", [getattr(value, name, None) for name in slots])

    def _add_structure(self, structure: jax.tree_util.PyTreeDef) -> None:
        """Describe the structure of a PyTree, node by node."""
        kind, extra = structure.node_data() or (None, None)
        if kind is type(None):
            return self._write("none")
        # Another kind of node is rebuilt by a function in JAX's registry, which cannot be seen from here.
        if kind is not None and not (issubclass(kind, _CONTAINERS) or dataclasses.is_dataclass(kind)):
            raise _Opaque
        self._add_all("node", (kind, tuple(extra) if type(extra) is list else extra))
        for child in structure.children():
            self._add_structure(child)
        self._write("end")


def _contents(cell: types.CellType) -> object:
    """Return the value of a closure's variable, or `...` if it has none."""
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return ...
