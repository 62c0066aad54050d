"""Records what JSON cannot say: a time's zone, or the type of a value in an `Any` field or a union.

Hints travel beside the JSON, which so keeps the form that older workers and other services read.
A hint is `[path, kind, *arguments]`. It only converts the value that was read at that path.
"""

import re
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Mapping, Set
from copy import copy
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, TypeAdapter
from pydantic_core import to_json

from worker.codec.comparison import Difference, differences, is_record, zone_of

Hint = list[Any]
Propose = Callable[[Difference], Hint | None]

HINTS_KEY = "$cqrs-types"
"""Where the hints lie in an event's metadata, and in a saved state."""

_SCALARS: dict[str, Any] = {
    **{cls.__name__.lower(): cls for cls in (bool, int, float, complex, str, Decimal, Fraction)},
    **{cls.__name__.lower(): cls for cls in (UUID, date, datetime, time, timedelta, bytes)},
    "path": type(Path()),
    "posix-path": PurePosixPath,
}
_COLLECTIONS: dict[str, Any] = {
    cls.__name__.lower(): cls
    for cls in (list, tuple, set, frozenset, deque, dict, OrderedDict, Counter)
}
_KINDS = {cls: kind for kind, cls in (_SCALARS | _COLLECTIONS).items()}


def hint_for(difference: Difference, for_member: Propose) -> Hint | None:
    """A hint that may bring the value that was read closer to the one that was given."""
    _, given, read = difference
    if type(given) is type(read) and isinstance(given, Set | Mapping):
        one_hint_serves_all = _one_kind(given) not in (None, _one_kind(read))
        if not one_hint_serves_all:
            return _members_hint(difference, for_member)
    return _whole_hint(difference)


def _members_hint(difference: Difference, for_member: Propose) -> Hint | None:
    """A set's member and a dict's key have no path, so they are named by their JSON."""
    path, given, read = difference
    twins = {member_name(member): member for member in read}
    hints = {}
    for member in given:
        if (name := member_name(member)) in twins:
            found = map(for_member, differences(member, twins[name]))
            hints[name] = [hint for hint in found if hint]
    hints = {name: found for name, found in sorted(hints.items()) if found}
    return [list(path), "members", hints] if hints else None


def member_name(member: Any) -> str:
    return to_json(member, by_alias=False, serialize_unknown=True).decode().strip('"')


def _whole_hint(difference: Difference) -> Hint | None:
    path, given, read = list(difference.path), difference.given, difference.read
    kind = _KINDS.get(type(given))
    if type(given) is type(read) and isinstance(given, datetime | time):
        zone = zone_of(given)
        if zone is None or getattr(zone, "key", None):
            return [path, "zone", getattr(zone, "key", None), given.fold]
    elif kind in ("set", "frozenset"):
        return [path, kind, _one_kind(given)]
    elif type(given) is defaultdict and type(read) is not defaultdict:
        factory: Any = given.default_factory
        return [path, "defaultdict", _KINDS[factory]] if factory in _KINDS else None
    elif kind == "deque":
        return [path, kind, given.maxlen]
    elif type(given) is not type(read):
        return [path, kind] if kind else None
    elif isinstance(given, Mapping) and (keys := _one_kind(given)):
        return [path, "keys", keys]
    return None


def _one_kind(members: Any) -> str | None:
    kinds = {_KINDS.get(type(member)) for member in members}
    return kinds.pop() if len(kinds) == 1 and kinds <= _SCALARS.keys() else None


def converted(value: Any, kind: str, *arguments: Any) -> Any:
    """Raises ValueError, TypeError or LookupError if the hint does not fit the value."""
    if kind == "zone":
        return _in_zone(value, *arguments)
    if kind == "unset":
        value = copy(value)
        value.__pydantic_fields_set__ -= {name for name in arguments if vars(value)[name] is None}
        return value
    if kind == "keys":
        entries = {converted(key, *arguments): each for key, each in value.items()}
        if isinstance(value, defaultdict):
            return defaultdict(value.default_factory, entries)
        return type(value)(entries)
    if kind in _SCALARS:
        return _scalar(value, _SCALARS[kind])
    if isinstance(value, str | bytes) or is_record(value):
        raise TypeError("it is no collection")
    if kind == "defaultdict":
        return defaultdict((_SCALARS | _COLLECTIONS)[arguments[0]], value)
    if kind == "deque":
        return deque(value, *arguments)
    if any(arguments):
        value = [converted(member, *arguments) for member in value]
    return _COLLECTIONS[kind](value)


def _scalar(value: Any, cls: Any) -> Any:
    if cls is Fraction and not re.fullmatch(r"-?\d+(/\d+)?", str(value)):
        raise ValueError("it is no fraction")  # An exponent could take hours to multiply out.
    if cls is bytes:
        return _bytes_adapter().validate_json(to_json(value, bytes_mode="base64"))
    return _adapter(cls).validate_json(to_json(value))


@cache
def _adapter(cls: Any) -> TypeAdapter[Any]:
    return TypeAdapter(cls)


@cache
def _bytes_adapter() -> TypeAdapter[bytes]:
    return TypeAdapter(bytes, config=ConfigDict(val_json_bytes="base64"))


def _in_zone(moment: Any, key: str | None, fold: int) -> datetime | time:
    if not isinstance(moment, datetime | time):
        raise TypeError("it is no time")
    if key is None:
        return moment.replace(fold=fold)
    placed = moment.replace(tzinfo=ZoneInfo(key), fold=fold)
    if isinstance(moment, datetime) and placed.utcoffset() != moment.utcoffset():
        if moment.tzinfo is None:
            raise ValueError("it has no offset")
        # The zone's rules have changed since, and the instant matters more than the clock's face.
        return moment.astimezone(placed.tzinfo)
    return placed
