"""Finds every value that a call can read, and writes the code that checks them before a replay.

A recording bakes in Python numbers and control flow. So this follows the callables' closures,
globals, defaults and attributes, and guards each value that it meets. It errs towards refusing:
code that writes to anything outside itself, or that can reach an object of an unknown kind, such
as a NumPy array or a random generator, is never recorded.
"""

import builtins
import dis
import enum
import functools
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn


class Unrecordable(Exception):
    """The call must stay eager."""


_MOST_VALUES = 4000  # beyond this, checking would cost more than a replay saves
_IMMUTABLE = (int, float, complex, str, bytes, slice, range, torch.Size, torch.dtype, torch.device)
_SINGLETONS = (bool, type(None), type(...), enum.Enum, torch.layout, torch.memory_format)
# Their functions depend on their arguments alone, apart from those in `_IMPURE`.
_PURE_PACKAGES = frozenset("torch torchpenal math operator _operator functools itertools".split())
_PURE_BUILTINS = frozenset(
    """abs all any bool dict divmod enumerate filter float int isinstance iter len list map max min
    next object pow range reversed round set slice sorted str sum super tuple zip AssertionError
    NotImplementedError RuntimeError TypeError ValueError Ellipsis""".split()
)
# These pass values between torch and Python, or change torch's state, without an operation.
_IMPURE = frozenset(
    """tolist numpy data_ptr storage untyped_storage from_numpy frombuffer load save seed
    initial_seed manual_seed fork_rng get_rng_state set_rng_state Generator
    distributed backends attrgetter methodcaller format item""".split()
)
_MUTATORS = frozenset(
    """append extend insert pop popitem remove clear update setdefault add discard sort reverse
    __setitem__ STORE_SUBSCR STORE_SLICE DELETE_SUBSCR IN_PLACE""".split()
)
_WRITES = frozenset("STORE_ATTR DELETE_ATTR STORE_GLOBAL DELETE_GLOBAL IMPORT_NAME".split())
_NEVER_CALLED = frozenset(
    """__init__ __post_init__ __new__ __repr__ __eq__ __hash__ __setattr__ __delattr__ __getstate__
    __setstate__ __getnewargs__ __replace__ _make _replace _asdict reset_parameters""".split()
)


def _is_pure(value: Any) -> bool:
    """Whether a function, a class or a module is from a package whose code need not be read."""
    name = (
        value.__name__
        if isinstance(value, types.ModuleType)
        else getattr(value, "__module__", None)
    )
    return (name or "").partition(".")[0] in _PURE_PACKAGES


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


class Guards:
    """The lines of a function of `roots` that returns None if anything differs from now.

    Args:
        roots: What the call is given.
        fixed: Objects that nobody can change, such as the template's private modules. Only the
            functions that they lead to are guarded.
        opaque: Classes whose instances are known by their identity alone.

    Attributes:
        lines: The checks. They leave each tensor that they meet in a variable.
        constants: The objects that the lines name.
        tensors: Each of those tensors and its variable, by the tensor's `id`.
    """

    def __init__(self, roots: tuple[Any, ...], fixed: Any, opaque: tuple[type, ...]) -> None:
        self.lines: list[str] = []
        self.constants: dict[str, Any] = {}
        self.tensors: dict[int, tuple[Tensor, str]] = {}
        self._opaque, self._count = opaque, 0
        self._seen: dict[int, tuple[Any, str]] = {}
        self._names: set[str] = set()  # of the attributes that users' code reads
        self._partly_read: list[tuple[dict[str, Any], str, set[str]]] = []
        self._reaches_container = self._in_user_code = False
        self._visit(roots, "roots")
        self._visit_fixed(fixed, set())
        self._read_named_attributes()
        if self._names & _IMPURE or (self._reaches_container and self._names & _MUTATORS):
            raise Unrecordable

    def constant(self, value: Any) -> str:
        """A name for an object in the generated code."""
        name = f"c{len(self.constants)}"
        self.constants[name] = value
        return name

    def _require(self, condition: str) -> None:
        self.lines.append(f"if not ({condition}): return None")

    def _visit(self, value: Any, path: str) -> None:
        """Guard the value that the expression `path` gives."""
        self._count += 1
        if self._count > _MOST_VALUES:
            raise Unrecordable
        kind = type(value)
        if isinstance(value, _SINGLETONS + self._opaque):
            return self._require(f"{path} is {self.constant(value)}")
        name = f"v{self._count}"
        if isinstance(value, _IMMUTABLE):
            same = self.constant(value)
            equal = f"type({name}) is {self.constant(kind)} and {name} == {same}"
            return self._require(f"({name} := {path}) is {same} or {equal}")
        if id(value) in self._seen and kind is not tuple:
            return self._require(f"{path} is {self._seen[id(value)][1]}")
        self._seen[id(value)] = (value, name)
        self.lines.append(f"{name} = {path}")
        if isinstance(
            value, types.FunctionType | types.BuiltinFunctionType | types.ModuleType | type
        ):
            self._require(f"{name} is {self.constant(value)}")
            return self._visit_code(value)
        self._require(f"type({name}) is {self.constant(kind)}")
        if isinstance(value, Tensor):
            self._visit_tensor(value, name)
        elif isinstance(value, tuple | list | dict | set | frozenset):
            self._visit_container(value, name)
        else:
            self._visit_object(value, name)

    def _visit_tensor(self, tensor: Tensor, name: str) -> None:
        plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        if not plain or tensor.is_meta or tensor.is_nested or tensor.is_complex():
            raise Unrecordable
        self.tensors[id(tensor)] = (tensor, name)
        place = "is_cpu" if tensor.is_cpu else f"device == {self.constant(tensor.device)}"
        self._require(
            f"{name}.shape == {tuple(tensor.shape)} and {name}.stride() == {tensor.stride()} and "
            f"{name}.dtype is {self.constant(tensor.dtype)} and {name}.{place}"
        )

    def _visit_container(self, value: Any, name: str) -> None:
        self._reaches_container |= self._in_user_code and not isinstance(value, tuple | frozenset)
        if isinstance(value, set | frozenset):
            self._require(f"{name} == {self.constant(frozenset(value))}")
            keys: Any = ()
        elif isinstance(value, dict):
            self._require(f"list({name}) == {self.constant(list(value))}")
            keys = list(value)
        else:
            self._require(f"len({name}) == {len(value)}")
            keys = range(len(value))
        if isinstance(value, dict | set | frozenset):
            if not all(isinstance(key, _IMMUTABLE + _SINGLETONS) for key in value):
                raise Unrecordable
        for key in keys:
            self._visit(value[key], f"{name}[{self.constant(key)}]")
        if type(value).__module__ not in ("builtins", "collections"):
            self._visit_code(type(value))
            self._visit_attributes(getattr(value, "__dict__", {}), f"{name}.__dict__", True)
        elif getattr(value, "default_factory", None):  # reading it may write
            raise Unrecordable

    def _visit_object(self, value: Any, name: str) -> None:
        if isinstance(
            value, types.MethodType | functools.partial | property | staticmethod | classmethod
        ):
            outer = self._in_user_code
            self._in_user_code |= isinstance(value, functools.partial) and not _is_pure(value.func)
            for part in ("__self__", "__func__", "func", "args", "keywords", "fget"):
                if hasattr(value, part):
                    self._visit(getattr(value, part), f"{name}.{part}")
            self._in_user_code = outer
        elif type(value).__name__ in ("method_descriptor", "_tuplegetter"):
            self._require(f"{name} is {self.constant(value)}")
            self._names.add(getattr(value, "__name__", ""))
        elif hasattr(value, "__dict__"):
            if not isinstance(value, types.SimpleNamespace):
                self._visit_code(type(value))
            # Torch's code, which is not read, may use any attribute of an object of its own.
            everything = any(map(_is_pure, type(value).__mro__))
            self._visit_attributes(vars(value), f"{name}.__dict__", everything)
        else:
            raise Unrecordable

    def _visit_attributes(self, attributes: dict[str, Any], path: str, everything: bool) -> None:
        if everything:
            for key, value in attributes.items():
                self._visit(value, f"{path}[{key!r}]")
        else:
            self._require(f"len({path}) == {len(attributes)}")  # a new one may hide the class's
            self._partly_read.append((attributes, path, set()))

    def _read_named_attributes(self) -> None:
        """Of users' objects and modules, guard the attributes that any of their code names."""
        self._in_user_code, count = True, None
        while count != self._count:
            count = self._count
            for attributes, path, done in self._partly_read:
                for key in sorted((self._names & attributes.keys()) - done):
                    done.add(key)
                    self._visit(attributes[key], f"{path}[{key!r}]")

    def _visit_code(self, value: Any) -> None:
        """Follow a function, a class or a module, whose identity is already guarded."""
        name = getattr(value, "__name__", "")
        if getattr(builtins, name, None) is value:
            if name not in _PURE_BUILTINS:
                raise Unrecordable
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif _is_pure(value):
            if not isinstance(value, type) and name.rpartition(".")[2] in _IMPURE:
                raise Unrecordable
        elif isinstance(value, types.ModuleType):
            self._visit_attributes(vars(value), f"{self.constant(value)}.__dict__", False)
        elif isinstance(value, type):
            self._visit_class(value)
        else:
            raise Unrecordable

    def _visit_class(self, kind: type) -> None:
        for base in kind.__mro__:
            if _is_pure(base) or base in (object, tuple, dict, list) or -id(base) in self._seen:
                continue
            self._seen[-id(base)] = (base, "")
            path, attributes = f"{self.constant(base)}.__dict__", dict(vars(base))
            code = (types.FunctionType, property, staticmethod, classmethod)
            if attributes.get("__slots__") or "__module__" not in attributes:  # or written in C
                raise Unrecordable
            for key, value in attributes.items():
                if isinstance(value, code) and key not in _NEVER_CALLED:
                    self._visit(value, f"{path}[{key!r}]")
            data = {k: v for k, v in attributes.items() if not isinstance(v, code)}
            self._partly_read.append((data, path, set()))

    def _visit_function(self, function: Any) -> None:
        name, outer = self.constant(function), self._in_user_code
        is_users = (
            not _is_pure(function)
            or hasattr(function, "__wrapped__")
            and not _is_pure(function.__wrapped__)
        )
        if not is_users and "<locals>" not in function.__qualname__:
            self._names.add(function.__name__)
            return
        self._in_user_code = is_users or outer
        for cell in function.__closure__ or ():
            self._visit(cell.cell_contents, f"{self.constant(cell)}.cell_contents")
        if is_users:
            self._visit(function.__defaults__, f"{name}.__defaults__")
            self._visit(function.__kwdefaults__, f"{name}.__kwdefaults__")
            self._visit_attributes(vars(function), f"{name}.__dict__", False)
            self._require(f"{name}.__code__ is {self.constant(function.__code__)}")
            scope = self.constant(function.__globals__)
            for key in self._read_code(function.__code__):
                if key in function.__globals__:
                    self._visit(function.__globals__[key], f"{scope}[{key!r}]")
                elif key not in _PURE_BUILTINS:
                    raise Unrecordable
        self._in_user_code = outer

    def _read_code(self, code: types.CodeType) -> list[str]:
        """Note the attributes that code names, refuse code that writes, and return its globals."""
        found: dict[str, None] = {}
        for step in _instructions(code):
            writes_closure = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
            if step.opname in _WRITES or writes_closure:
                raise Unrecordable
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                found[step.argval] = None
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
                if step.argval.startswith("__") and step.argval not in ("__call__", "__len__"):
                    raise Unrecordable
                self._names.add(step.argval)
            elif step.opname.startswith("INPLACE_") or step.argrepr in ("+=", "*=", "|=", "-="):
                self._names.add("IN_PLACE")
            else:
                self._names.add(step.opname)
        return list(found)

    def _visit_fixed(self, value: Any, seen: set[int]) -> None:
        """Take the tensors inside an unchanging object as constants, and guard its functions."""
        if id(value) in seen or isinstance(value, _IMMUTABLE + _SINGLETONS):
            return
        seen.add(id(value))
        if isinstance(value, Tensor):
            self.tensors.setdefault(id(value), (value, self.constant(value)))
        elif isinstance(value, tuple | list | set | dict):
            for item in value.values() if isinstance(value, dict) else value:
                self._visit_fixed(item, seen)
        elif isinstance(value, nn.Module):
            self._visit_code(type(value))
            self._visit_fixed(vars(value), seen)
        else:
            self._visit(value, self.constant(value))
