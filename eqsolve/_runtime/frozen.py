"""A copy of a function that later changes to its variables do not reach."""

import contextlib
import dataclasses
import functools
import sys
import types
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .fingerprint import read_bytecode

T = TypeVar("T")
# A copy of a module's globals starts with these, which Python itself reads there.
_ABOUT_A_MODULE = ("__name__", "__builtins__", "__file__", "__package__")


def frozen(function: T) -> T:
    """Return a copy of `function` that keeps the present values of the variables that it reads.

    It copies closures, globals, defaults, arrays, containers and your own objects, and so for each function that
    these hold. Modules, classes, files and functions under `jax.jit` stay shared with the original.
    """
    copied: T = _Copier().of(function)
    return copied


class _Copier:
    """One deep copy. Each object is copied once, so the copies share what the originals shared, and cycles end."""

    def __init__(self) -> None:
        # By id, each original and its copy. The original is kept so that no id is used twice.
        self._copies: dict[int, tuple[object, object]] = {}

    def of(self, value: Any) -> Any:
        """Return the copy of any value, or the value itself if it is of a kind that stays shared."""
        if id(value) in self._copies:
            _, copied = self._copies[id(value)]
            return copied
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self.of(value.__func__), self.of(value.__self__))
        if type(value) is functools.partial:
            return functools.partial(self.of(value.func), *self.of(value.args), **self.of(value.keywords))
        if type(value) in (np.ndarray, pd.DataFrame, pd.Series):
            return self._remember(value, value.copy())
        if type(value) in (list, dict):
            return self._container(value)
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_make")):
            return getattr(value, "_make", tuple)(map(self.of, value))
        return self._instance(value) if _can_copy_by_attributes(value) else value

    def _remember(self, original: object, copied: T) -> T:
        self._copies[id(original)] = original, copied
        return copied

    def _container(self, value: list[object] | dict[object, object]) -> object:
        if not value:
            return value  # it holds nothing to keep, and the function may be meant to fill it
        if isinstance(value, dict):
            entries = self._remember(value, value.copy())
            for key, entry in value.items():
                entries[key] = self.of(entry)
            return entries
        items = self._remember(value, value.copy())
        for position in range(len(items)):
            items[position] = self.of(value[position])
        return items

    def _instance(self, value: object) -> object:
        kind = type(value)
        copied = self._remember(value, kind.__new__(kind))
        vars(copied).update({name: self.of(member) for name, member in vars(value).items()})
        return copied

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        """Copy a function. A library's stays shared, unless it may be a wrapper that holds something of the user's."""
        home = function.__globals__.get("__name__")
        closure = function.__closure__ or ()
        is_exported = getattr(sys.modules.get(function.__module__), function.__qualname__, None) is function
        if _is_a_library(home) and _is_a_library(function.__module__) and (is_exported or not closure):
            return function
        scope = function.__globals__ if _is_a_library(home) else self._scope(function.__globals__)
        # The cells are made empty and filled once the copy is known, since a function may refer to itself.
        unfilled = [cell for cell in closure if id(cell) not in self._copies]
        for cell in unfilled:
            self._remember(cell, types.CellType())
        copied = types.FunctionType(function.__code__, scope, function.__name__, closure=tuple(map(self.of, closure)))
        self._remember(function, copied)
        for cell in unfilled:
            with contextlib.suppress(ValueError):  # not assigned yet
                self.of(cell).cell_contents = self.of(cell.cell_contents)
        for name in read_bytecode(function.__code__).global_names:
            if name in function.__globals__ and name not in scope:
                scope[name] = self.of(function.__globals__[name])
        copied.__defaults__ = self.of(function.__defaults__)
        copied.__kwdefaults__ = self.of(function.__kwdefaults__)
        vars(copied).update(self.of(vars(function)))
        return copied

    def _scope(self, original: dict[str, object]) -> dict[str, object]:
        """Return the one copy of a module's globals, which fills as its functions are met."""
        if id(original) not in self._copies:
            self._remember(original, {name: original[name] for name in _ABOUT_A_MODULE if name in original})
        scope: dict[str, object] = self.of(original)
        return scope


def _is_a_library(module: object) -> bool:
    """Say whether the module of this name is part of eqsolve, of Python or of an installed package."""
    package = str(module).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = package != "__main__" and ("site-packages" in file or "dist-packages" in file)
    return package == "eqsolve" or package in sys.stdlib_module_names or is_installed


def _can_copy_by_attributes(value: object) -> bool:
    """Say whether a new object with the same attributes can stand for this one."""
    kind = type(value)
    if kind is types.SimpleNamespace:
        return True
    if kind.__new__ is not object.__new__ or not hasattr(value, "__dict__"):
        return False
    if hasattr(kind, "__del__") or any(vars(base).get("__slots__") for base in kind.__mro__):
        return False
    if kind.__module__.startswith("eqsolve."):
        # Of our own objects, these are the ones that may hold a user's functions.
        return callable(value) or dataclasses.is_dataclass(value)
    return not _is_a_library(kind.__module__)
