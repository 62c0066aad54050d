"""Tells which values cannot be changed, and so need no copy."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cached_property, lru_cache
from itertools import chain, compress, count
from operator import is_not
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin
from uuid import UUID

from pydantic import BaseModel

from worker.domain.annotations import is_subclass
from worker.domain.subjects import Subject

ATOMS = frozenset(
    {NoneType, bool, int, float, str, bytes, Decimal, UUID, Subject}
    | {date, datetime, time, timedelta}
)
"""The classes whose instances neither change nor hold anything that does."""

_DEEPEST = 16
_FEW = 32


def is_immutable(value: Any, known: Any = None, depth: int = 0, strict: bool = False) -> bool:
    """`known` is an immutable value, such as the last state. What both share is not examined.

    With `strict`, filling a cached property counts as a change.
    """
    cls: type = type(value)
    if value is known or cls in ATOMS or cls is object:
        return True
    parts_of = _parts_reader(cls, strict)
    if parts_of is None or depth >= _DEEPEST:
        return issubclass(cls, Enum)
    parts = parts_of(value)
    if len(parts) <= _FEW and ATOMS.issuperset(map(type, parts)):
        return True
    if type(known) is not cls:
        return ATOMS.issuperset(map(type, parts)) or all(
            is_immutable(part, None, depth + 1, strict) for part in parts
        )
    changes = _changes(parts, parts_of(known))
    return all(is_immutable(new, old, depth + 1, strict) for new, old in changes)


def _changes(new: Sequence[Any], old: Sequence[Any]) -> Iterable[tuple[Any, Any]]:
    """The parts that are not among the old ones, each with the part that it may have replaced."""
    start = _shared_length(new, old)
    new, old = new[start:], old[start:]
    end = _shared_length(new[::-1], old[::-1])
    new, old = new[: len(new) - end], old[: len(old) - end]
    seen = set(map(id, old))
    pairs = zip(new, chain(old, [None] * len(new)), strict=False)
    return [pair for pair in pairs if id(pair[0]) not in seen]


def _shared_length(one: Sequence[Any], other: Sequence[Any]) -> int:
    return next(compress(count(), map(is_not, one, other)), min(len(one), len(other)))


@lru_cache(maxsize=4096)
def _parts_reader(cls: Any, strict: bool) -> Callable[[Any], Sequence[Any]] | None:
    """How to list what an instance holds, or None if the instance itself can be changed."""
    if issubclass(cls, Enum) or (strict and _has_cached_property(cls)):
        return None
    if issubclass(cls, tuple | frozenset) and not cls.__dictoffset__:
        return tuple
    if issubclass(cls, BaseModel) and cls.model_config.get("frozen"):
        return _parts_of_model
    if getattr(getattr(cls, "__dataclass_params__", None), "frozen", False):
        return _parts_with_slots if hasattr(cls, "__slots__") else _attributes_of
    return None


def _has_cached_property(cls: type) -> bool:
    members = (member for base in cls.__mro__ for member in vars(base).values())
    return any(isinstance(member, cached_property) for member in members)


def _parts_of_model(model: BaseModel) -> list[Any]:
    return [*vars(model).values(), model.__pydantic_private__, model.__pydantic_extra__]


def _attributes_of(value: Any) -> list[Any]:
    return [*value.__dict__.values()]


def _parts_with_slots(value: Any) -> list[Any]:
    attributes = getattr(value, "__dict__", {})
    return [*attributes.values(), *(getattr(value, field.name, None) for field in fields(value))]


def always_immutable(cls: type[BaseModel]) -> bool:
    """Whether the class alone shows that no instance of it can be changed."""
    config = cls.model_config
    if not config.get("frozen") or config.get("extra") == "allow" or cls.__private_attributes__:
        return False
    return all(_immutable_type(field.annotation) for field in cls.model_fields.values())


def _immutable_type(annotation: Any) -> bool:
    """A nested frozen model does not count, because its subclass may add a list."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _immutable_type(arguments[0])
    if origin in (Union, UnionType, tuple, frozenset):
        return bool(arguments) and all(each is ... or _immutable_type(each) for each in arguments)
    if origin is None and isinstance(annotation, type):
        return annotation in ATOMS or is_subclass(annotation, Enum)
    return origin is Literal
