"""Compares a value with what was read back, more strictly than `==`.

`1 == 1.0`, `Decimal("1.0") == Decimal("1.00")`, and a time in Berlin equals the same time without a
zone. Each of those pairs behaves differently later, so here they differ.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import fields, is_dataclass
from datetime import datetime, time, tzinfo
from decimal import Decimal
from enum import Enum
from inspect import getattr_static
from typing import Any, NamedTuple

from pydantic import BaseModel, RootModel, Secret, SecretBytes, SecretStr

from worker.codec.quick_checks import surely_ordinary, surely_same

Path = tuple[str | int, ...]
"""Field names, positions, and keys that are text. Any other key is named by its position."""

SECRETS = (Secret, SecretStr, SecretBytes)
SEQUENCES = (list, tuple, deque)


class Difference(NamedTuple):
    path: Path
    given: Any
    read: Any


def same(given: Any, read: Any) -> bool:
    return not differences(given, read)


def same_in_order(given: Any, read: Any) -> bool:
    """As `same`, but the keys of each mapping must also be in the same order."""
    if surely_same(given, read):
        return True
    found: list[Difference] = []
    _compare(given, read, (), found, ())
    return not found and _key_orders(given) == _key_orders(read)


def _key_orders(value: Any) -> list[list[Any]]:
    return [list(part) for _, part in parts_of(value) if isinstance(part, Mapping)]


def differences(given: Any, read: Any) -> list[Difference]:
    """The outermost places at which the two differ."""
    found: list[Difference] = []
    if not surely_same(given, read):
        _compare(given, read, (), found, ())
    return found


def _compare(
    given: Any, read: Any, path: Path, found: list[Difference], holders: tuple[tuple[int, int], ...]
) -> None:
    """`holders` has the ids of the pairs that lie around this one, which a part may refer to."""
    if (pair := (id(given), id(read))) in holders:
        return
    if type(given) is not type(read) and class_of(given) is not class_of(read):
        found.append(Difference(path, given, read))
    elif (pairs := _paired_parts(given, read)) is None:
        if not _same_whole(given, read):
            found.append(Difference(path, given, read))
    else:
        for step, ours, theirs in pairs:
            if not surely_same(ours, theirs):
                _compare(ours, theirs, (*path, step), found, (*holders, pair))


def _paired_parts(given: Any, read: Any) -> Iterable[tuple[Any, Any, Any]] | None:
    """None for a value that has no parts, or whose parts do not line up."""
    if is_record(given):
        ours, theirs = fields_of(given), fields_of(read)
        for name, value in undeclared_attributes(given).items():
            ours, theirs = ours | {name: value}, theirs | {name: vars(read).get(name, ...)}
        return [(name, ours.get(name, ...), theirs.get(name, ...)) for name in ours | theirs]
    if isinstance(given, SEQUENCES):
        bound = getattr(given, "maxlen", None) == getattr(read, "maxlen", None)
        fits = bound and len(given) == len(read)
        return zip(range(len(given)), given, read, strict=True) if fits else None
    if isinstance(given, Mapping) and _same_keys(given, read):
        return [(step_to(key, n), given[key], read[key]) for n, key in enumerate(read)]
    return None


def _same_keys(given: Mapping[Any, Any], read: Mapping[Any, Any]) -> bool:
    if isinstance(given, defaultdict) and isinstance(read, defaultdict):
        makers = given.default_factory, read.default_factory
        if not same(*(make and make() for make in makers)):
            return False
    return _same_members(given.keys(), read.keys())


def _same_members(given: Set[Any], read: Set[Any]) -> bool:
    twins = {member: member for member in read}
    return len(given) == len(read) and all(
        member in twins and same(member, twins[member]) for member in given
    )


def _same_whole(given: Any, read: Any) -> bool:
    if isinstance(given, float | Decimal | complex):
        return repr(given) == repr(read)
    if isinstance(given, datetime | time):
        return _clock_reading(given) == _clock_reading(read)
    if isinstance(given, SECRETS):
        return same(given.get_secret_value(), read.get_secret_value())
    if isinstance(given, Set):
        return _same_members(given, read)
    if isinstance(given, (Mapping, *SEQUENCES)):
        return False
    if given is not read and compares_by_identity(given):
        state = given.__getstate__()
        return state is not None and same(state, read.__getstate__())
    try:
        return bool(given == read)
    except ValueError:  # An array compares element by element, and has no single truth.
        return repr(given) == repr(read)


def _clock_reading(moment: datetime | time) -> tuple[Any, ...]:
    return moment.replace(tzinfo=None), moment.utcoffset(), zone_of(moment), moment.fold


def zone_of(moment: datetime | time) -> tzinfo | None:
    """Its time zone, unless that is only an offset. Classes for offsets are interchangeable."""
    zone = moment.tzinfo
    return zone if zone and (hasattr(zone, "key") or zone.utcoffset(None) is None) else None


def class_of(value: Any) -> type:
    """`Box[int]` and `Box` count as one class, as they do for pydantic."""
    generic = getattr(type(value), "__pydantic_generic_metadata__", None)
    origin: type | None = generic and generic["origin"]
    return origin or type(value)


def is_record(value: Any) -> bool:
    return isinstance(value, BaseModel) or is_dataclass(type(value))


def fields_of(record: Any, *, private: bool = True) -> dict[str, Any]:
    """What a model or a dataclass holds, with extra fields and private data."""
    if not isinstance(record, BaseModel):
        return {field.name: getattr(record, field.name, ...) for field in fields(record)}
    held, declared = vars(record), type(record).__pydantic_fields__
    if held.keys() != declared.keys():
        held = {name: held.get(name, ...) for name in declared}
    if private and record.__pydantic_private__:
        # A lock or a client is a helper that each instance makes anew, and no part of the value.
        data = record.__pydantic_private__.items()
        held = held | {name: each for name, each in data if not compares_by_identity(each)}
    return held if isinstance(record, RootModel) else held | (record.__pydantic_extra__ or {})


def undeclared_attributes(record: Any) -> dict[str, Any]:
    """The data that was set on a model or a dataclass under names which are not its fields."""
    held = getattr(record, "__dict__", {})
    declared = fields_of(record, private=False)
    return {
        name: held[name]
        for name in sorted(held.keys() - declared.keys())
        # A lock or a client is made anew.
        if _may_hold_data(type(record), name) and not compares_by_identity(held[name])
    }


def helpers_of(record: Any) -> dict[str, Any]:
    """The objects outside its fields that a comparison leaves out, as each instance has its own."""
    held = getattr(record, "__dict__", {})
    if isinstance(record, BaseModel):
        held, declared = held | (record.__pydantic_private__ or {}), record.__pydantic_fields__
    else:
        declared = record.__dataclass_fields__
    return {
        name: held[name]
        for name in sorted(held.keys() - declared.keys())
        if _may_hold_data(type(record), name) and compares_by_identity(held[name])
    }


def _may_hold_data(cls: type, name: str) -> bool:
    # Python, pydantic and this package keep their own notes under names like `__this__`.
    is_note = name.startswith("__") and name.endswith("__")
    # A cached property is computed again.
    return not is_note and not hasattr(getattr_static(cls, name, None), "__get__")


def compares_by_identity(value: Any) -> bool:
    cls: Any = type(value)
    return cls.__eq__ is object.__eq__ and value is not None and not isinstance(value, Enum)


def step_to(key: Any, position: int) -> str | int:
    return key if type(key) is str else position


def parts_of(
    value: Any, path: Path = (), holders: tuple[int, ...] = ()
) -> Iterator[tuple[Path, Any]]:
    """The value and all that it holds, outermost first. A part's link to its holder is left out."""
    yield path, value
    parts: Iterable[tuple[Any, Any]]
    if is_record(value):
        parts = fields_of(value).items()
    elif isinstance(value, Mapping):
        parts = [(step_to(key, n), value[key]) for n, key in enumerate(value)]
    elif isinstance(value, (Set, *SEQUENCES)):
        parts = enumerate(value)
    else:
        return
    holders = (*holders, id(value))
    for step, part in parts:
        if id(part) not in holders:
            yield from parts_of(part, (*path, step), holders)


def secrets_in(value: Any) -> list[Path]:
    if surely_ordinary(value):
        return []
    return [path for path, part in parts_of(value) if isinstance(part, SECRETS)]
