"""Keeps the fields of a saved state that only newer code knows, so that saving erases none.

They lie in the `__dict__` of the object that they belong to, where copies and moves carry them
along, and where pydantic neither shows nor compares them.
"""

from collections.abc import Collection
from functools import reduce
from operator import getitem
from typing import Any

from pydantic_core import from_json, to_json

from worker.codec.comparison import parts_of
from worker.logs import warn_once

_FIELDS, _HINTS = "__unknown_fields__", "__unknown_hints__"


def keep_unknown_fields(record: Any, unknown: dict[str, Any]) -> None:
    if not hasattr(record, "__dict__"):
        warn_of_lost_fields(type(record).__name__, unknown)
    elif unknown and not getattr(record, "model_extra", None):
        vars(record)[_FIELDS] = unknown


def warn_of_lost_fields(owner: str, unknown: Collection[str]) -> None:
    for name in sorted(unknown):
        warn_once(
            "stored_value.field_lost",
            f"a saved {owner} has the unknown field {name[:100]!r}, which the next save erases; to "
            "keep such fields, make it a pydantic model or a dataclass without slots",
        )


def unknown_fields(record: Any) -> dict[str, Any]:
    fields: dict[str, Any] = getattr(record, "__dict__", {}).get(_FIELDS, {})
    return fields


def with_unknown_fields(text: str, state: Any) -> str:
    """Adds them to the JSON that the state's own method wrote, which knows nothing of them."""
    data = from_json(text)
    for path, part in parts_of(state):
        if unknown := unknown_fields(part):
            try:
                written = reduce(getitem, path, data)
                written.update(unknown | written)
            except (LookupError, TypeError, AttributeError):
                warn_of_lost_fields(type(part).__name__, unknown)
    return to_json(data).decode()


def keep_unknown_hint(record: Any, hint: list[Any]) -> None:
    """The hint's path starts at this record."""
    if hint[0][0] in unknown_fields(record):
        vars(record)[_HINTS] = [*unknown_hints(record), hint]


def unknown_hints(record: Any) -> list[list[Any]]:
    hints: list[list[Any]] = getattr(record, "__dict__", {}).get(_HINTS, [])
    return hints
