"""Digests of the code that a method runs, so that an edited method is not taken for the one that filled a folder.

A part of a method is followed through its closures, partial applications and fields, and through the global names that
its functions read. Bytecode is hashed, so comments and layout do not count. Nothing is traced, and
code that runs on the host counts too.
"""

import dis
import hashlib
import os
import platform
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, is_dataclass, replace
from dataclasses import fields as dataclass_fields
from enum import Enum
from functools import cached_property, lru_cache, partial
from importlib import import_module
from importlib.metadata import version
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from hcdjax import __version__
from hcdjax.config import INCIDENTAL, fields
from hcdjax.training.method import Method

LIBRARIES = ("jax", "flax", "optax", "numpy", "scipy", "ml-collections")
INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype, os.PathLike, Enum)
NAMESPACES = ("Namespace", "SimpleNamespace", "FlagValues", "FlagHolder")  # As argparse and absl hold flags.


@dataclass(frozen=True)
class Code:
    """Attributes:
    python, libraries: The versions under which the digests can be compared.
    whole: By part of the method, a digest of all that it reaches. An upgrade of any library may change these.
    own: The same for the user's own code and values alone, which only an upgrade of Python changes.
    """

    python: str
    libraries: str
    whole: dict[str, str]
    own: dict[str, str]

    @classmethod
    def of(cls, method: Method, config: ConfigDict) -> "Code":
        parts: dict[str, Any] = {
            "the score": (method.measure, method.halo, method.align, method.tiled, method.calibrate, method.light),
            "the training data": (method.prepare, method.uses_prior, method.pretrained),
            **{f"the network {name}": module for name, module in method.networks.items()},
        }
        for stage in method.stages:
            parts[f"the stage {stage.name}"] = replace(stage, terms={})
            parts |= {f"the term {stage.name}.{name}": term for name, term in stage.active_terms.items()}
        # The record has only a name for these.
        objects = {name: value for name, value in fields(config) if name != "method" and not _is_plain(value)}
        parts |= {f"config.{name}": value for name, value in objects.items()}
        package = (getattr(config.method, "__module__", None) or "").partition(".")[0]
        walks = {name: _Walk(part, config, package) for name, part in parts.items()}
        return cls(
            ".".join(platform.python_version_tuple()[:2]),
            " ".join([__version__, *map(version, LIBRARIES)]),
            {name: _digest(walk.tokens) for name, walk in walks.items()},
            {name: _digest(sorted(walk.own)) for name, walk in walks.items()},
        )

    def edits(self, later: "Code") -> list[str]:
        """The parts that are known to differ."""
        if self.python != later.python:
            return []
        old, new = (self.whole, later.whole) if self.libraries == later.libraries else (self.own, later.own)
        return [name for name in old | new if old.get(name) != new.get(name)]

    def changes(self, later: "Code") -> list[str]:
        return [f"the code of {part}, or a value that it reads, has changed" for part in self.edits(later)]


def digest_of(function: Any) -> str:
    """Of all that a function reaches."""
    return _digest(_Walk(function, ConfigDict(), "").tokens)


class _Walk:
    """Lists what a value consists of.

    Attributes:
        tokens: All of it, in order.
        own: A digest for each function of the user's, with the plain values that it reads.
    """

    def __init__(self, value: Any, config: ConfigDict, package: str) -> None:
        self.tokens: list[str] = []
        self.own: list[str] = []
        self._package = package
        # The config is recorded field by field, and some of its fields do not change a result.
        self._seen = {id(each): each for each in _groups(config)}
        self._attributes: set[str] = set()  # That the user's functions name.
        self._namespaces: list[Any] = []
        self._visit(value, [])
        for namespace in self._namespaces:  # What no function reads, such as a flag for the folder, does not count.
            owner: list[str] = []
            for name in sorted(self._attributes):
                with suppress(Exception):
                    self._visit((name, getattr(namespace, name)), owner)
            self.own.append(_digest(owner))

    def _visit(self, value: Any, owner: list[str]) -> None:
        """`owner` gathers the tokens of the function or object that holds the value."""
        if isinstance(value, PLAIN):
            return self._add(repr(value), owner)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(jnp.asarray(value)) if is_key else value)
            content = b"" if array.dtype.hasobject else array.tobytes()
            return self._add(f"{array.shape} {hashlib.sha256(content).hexdigest()}", owner)
        if isinstance(value, set | frozenset):
            return self._add(repr(sorted(repr(each) for each in value if isinstance(each, PLAIN))), owner)
        if type(value) in (tuple, list, dict):
            self._add(f"{type(value).__name__} {len(value)}", owner)
        else:  # What a library calls its objects may change with its version.
            self.tokens.append(type(value).__name__)
        if id(value) in self._seen and type(value) is not tuple:
            return None
        self._seen[id(value)] = value
        if type(value).__name__ in NAMESPACES:
            return self._namespaces.append(value)
        if is_own := self._is_own(value):
            owner = []
        elif not isinstance(value, tuple | list | Mapping | CodeType | partial | ConfigDict) or hasattr(
            value, "_fields"
        ):
            owner = []  # Nobody reads what a library's object gathers.
        for part in self._parts(value, is_own or _module_of(value).startswith("hcdjax.")):
            self._visit(part, owner)
        return self.own.append(_digest(owner)) if is_own else None

    def _add(self, token: str, owner: list[str]) -> None:
        self.tokens.append(token)
        owner.append(token)

    def _parts(self, value: Any, is_followed: bool) -> Iterable[Any]:
        """Of a library's function, only the arguments that made it are followed, and not the names that it reads."""
        match value:
            case ConfigDict():
                return [part for item in value.items() if item[0] not in INCIDENTAL for part in item]
            case Mapping():
                return [part for item in value.items() for part in item]
            case tuple() | list():
                return value
            case CodeType():
                return _bytecode(value)
            case FunctionType():
                held = [*_closure(value), value.__defaults__, value.__kwdefaults__]
                return [value.__code__, *held, *self._globals(value)] if is_followed else [value.__name__, *held]
            case MethodType():
                return value.__func__, value.__self__
            case partial():
                return value.func, value.args, value.keywords
            case property():
                return [value.fget]
            case cached_property():
                return [value.func]
            case jax.custom_vjp() | jax.custom_jvp():
                return [getattr(value, name, None) for name in ("fun", "fwd", "bwd", "jvp")]
            case type():
                members = [each for name, each in vars(value).items() if _is_code(name, each)] if is_followed else []
                return [*members, *value.__bases__] if is_followed else [value.__name__]
            case ModuleType():
                return []
        if wrapped := getattr(value, "__wrapped__", None):
            return [wrapped]
        if is_dataclass(value) and (isinstance(value, nn.Module) or not self._is_own(value)):
            return [type(value), *(getattr(value, each.name, None) for each in dataclass_fields(value))]
        if is_followed:
            return type(value), _state(value)
        leaves = jax.tree.leaves(value)
        return [getattr(value, "__name__", None)] if any(leaf is value for leaf in leaves) else leaves

    def _globals(self, function: FunctionType) -> Iterator[Any]:
        """The global values that it reads, and what it takes from modules that are followed."""
        operations = list(_operations(function.__code__))
        attributes = [each.argval for each in operations if each.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")]
        pending = [function.__globals__.get(each.argval) for each in operations if each.opname == "LOAD_GLOBAL"]
        pending, modules = pending + [each for each in _closure(function) if isinstance(each, ModuleType)], set()
        if self._is_own(function):
            texts = [each for each in (*pending, *(each.argval for each in operations)) if isinstance(each, str)]
            attributes = list(dict.fromkeys(texts))  # `getattr` may take any of them for a name.
            self._attributes.update(name for name in attributes if not name.startswith("_"))
            pending += _imported(function, operations)
        for value in pending:
            if not isinstance(value, ModuleType):
                yield value
            elif value not in modules and (self._is_own(value) or value.__name__.startswith("hcdjax.")):
                modules.add(value)
                pending += [vars(value)[name] for name in attributes if name in vars(value)]

    def _is_own(self, value: Any) -> bool:
        """Whether it comes from the user's files, or from the installed package that holds their method."""
        name = _module_of(value)
        package = name.partition(".")[0]
        if package == "hcdjax" or package in sys.stdlib_module_names:
            return False
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._package or not (path.startswith(INSTALLED) or "-packages" in path)


def _module_of(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, FunctionType):  # A wrapper takes on the `__module__` of what it wraps.
        return value.__globals__.get("__name__") or ""
    return (value if isinstance(value, type) else type(value)).__module__


def _groups(config: ConfigDict) -> Iterator[ConfigDict]:
    yield config
    for value in config.values():
        yield from _groups(value) if isinstance(value, ConfigDict) else ()


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple | list) else isinstance(value, PLAIN)


def _state(value: Any) -> dict[str, Any]:
    """An object's attributes, without those that it computes when they are first read."""
    slots = [
        name for kind in type(value).__mro__ for name, x in vars(kind).items() if isinstance(x, MemberDescriptorType)
    ]
    held = {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    return {name: x for name, x in held.items() if not isinstance(getattr(type(value), name, None), cached_property)}


def _imported(function: FunctionType, operations: list[dis.Instruction]) -> Iterator[ModuleType]:
    """The modules that it imports as it runs."""
    for index in (index for index, each in enumerate(operations) if each.opname == "IMPORT_NAME"):
        level = [each.argval for each in operations[:index] if each.opname != "EXTENDED_ARG"][-2]
        with suppress(Exception):  # It may never get there.
            yield import_module("." * level + operations[index].argval, function.__globals__.get("__package__"))


def _closure(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It may be empty.
            yield cell.cell_contents


@lru_cache(maxsize=1024)
def _instructions(code: CodeType) -> tuple[dis.Instruction, ...]:
    return tuple(dis.get_instructions(code))


def _operations(code: CodeType) -> Iterator[dis.Instruction]:
    """Also of the functions and comprehensions within it."""
    yield from _instructions(code)
    for constant in code.co_consts:
        yield from _operations(constant) if isinstance(constant, CodeType) else ()


@lru_cache(maxsize=1024)
def _bytecode(code: CodeType) -> tuple[Any, ...]:
    """The operations as one text, and then their constants. Local variables count by their number."""
    operations = [each for each in _instructions(code) if each.opname != "NOP"]  # A change of layout may add those.
    constants = [code.co_consts[each.arg or 0] for each in operations if each.opcode in dis.hasconst]

    def operand(each: dis.Instruction) -> Any:
        return None if each.opcode in dis.hasconst else each.argval if each.opcode in dis.hasname else each.arg

    return str([(each.opname, operand(each)) for each in operations]), *constants


def _is_code(name: str, member: Any) -> bool:
    """Whether a class's member is one that its author wrote, and not one that a library has added."""
    is_added = name.startswith("__") and name not in ("__call__", "__init__", "__post_init__")
    return not is_added and not name.startswith(("_abc", "_pytree", "_object", "_field"))


def _digest(tokens: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(tokens).encode(errors="replace")).hexdigest()[:12]
