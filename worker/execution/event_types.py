"""Turns events into stored text and back, through upcasters."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

from pydantic import ValidationError
from pydantic_core import from_json

from worker.codec.class_tags import subclasses
from worker.codec.codec import Codec
from worker.codec.errors import UnknownClass, Unwritable
from worker.codec.hints import HINTS_KEY, Hint
from worker.codec.plain_types import PlainFields
from worker.codec.results import plain_json
from worker.codec.upcast_hints import moved_hints
from worker.domain.annotations import Function, is_subclass, name_of
from worker.domain.duplicates import check_not_declared_twice, names_of
from worker.domain.errors import (
    ConfigurationError,
    NonTransientException,
    TransientException,
    invalid_fields,
)
from worker.domain.messages import Event, check_instance
from worker.domain.records import EventRow, RecordedEvent
from worker.domain.unknown_keywords import check_nothing_dropped
from worker.domain.upcasters import Upcaster
from worker.logs import warn_once


class EventTypes:
    def __init__(self, upcasters: Iterable[Upcaster], *, camel_case: bool) -> None:
        self.classes: dict[str, type[Event]] = {}
        self.camel_case = camel_case
        self.unused: set[str] = set()
        """Types that no handler publishes and no write model takes, so that a replay skips them."""
        self._declared: dict[str, type[Event]] = {}
        self._codecs: dict[type, tuple[PlainFields, Codec]] = {}
        self._upcasters: dict[str, list[Upcaster]] = {}
        for upcaster in upcasters:
            rivals = self._upcasters.setdefault(upcaster.type, [])
            if rivals and None in (upcaster.when, rivals[0].when):
                check_not_declared_twice(rivals[0].function, upcaster.function)
                raise ConfigurationError(_rivalry([rivals[0], upcaster]))
            rivals.append(upcaster)

    def add(self, cls: type[Event]) -> None:
        known = self._declared.setdefault(cls.__message_name__, cls)
        if known is not cls:
            raise ConfigurationError(
                f"the events {known.__module__}.{known.__name__} and {cls.__module__}."
                f"{cls.__name__} are both named {cls.__message_name__!r}; give one another name="
            )
        self.classes[cls.__message_name__] = cls

    def add_all(self, accepted: Iterable[type], *, implied: bool = False) -> None:
        """An event that only inheritance implies gives way to a declared one of its name."""
        for cls in accepted:
            if cls is Event or not issubclass(cls, Event):
                continue
            if implied:
                self.classes.setdefault(cls.__message_name__, cls)
            else:
                self.add(cls)

    def discover(self, functions: Iterable[Function]) -> None:
        """Add the events that these functions can see. Events already added keep their names."""
        found = [child for cls in self.classes.values() for child in subclasses(cls)][::-1]
        for function in functions:
            found += [value for value in _visible_to(function) if is_subclass(value, Event)]
        self.add_all(found, implied=True)
        # A subclass of an entity that is first seen later must not take a name that is in use.
        self._declared = dict(self.classes)

    def encode(
        self, subject: str, event: Event, metadata: Mapping[str, Any], source: str
    ) -> tuple[Event, EventRow]:
        """The event as every later reader will see it, and its row."""
        cls = type(event)
        if self.classes.get(getattr(cls, "__message_name__", "")) is not cls:
            check_instance(event, Event)
            raise NonTransientException(
                f"the domain could not read {cls.__name__} back once stored; call "
                f"domain.include({cls.__name__}), and make sure no other event has its name"
            )
        plain, codec = self._codecs.get(cls) or self._add_codec(cls)
        hints: list[Hint] = []
        try:
            if (payload := plain.text_of(event)) is None:
                check_nothing_dropped(event)
                payload, hints, event = codec.encode(event)
            if hints or HINTS_KEY in metadata:
                metadata = {**metadata, HINTS_KEY: hints}
            stamped = plain_json(metadata, within="metadata").decode()
        except Unwritable as error:
            raise NonTransientException(f"{cls.__name__} cannot be stored: {error}") from None
        self.unused.discard(cls.__message_name__)
        return event, EventRow(subject, cls.__message_name__, payload, stamped, source)

    def decode(self, row: EventRow) -> list[tuple[Event, EventRow]]:
        """The events that a stored row stands for today, each with its upcast row."""
        rows = self._upcast(row, ()) if row.type in self._upcasters else (row,)
        return [(self._event_in(row), row) for row in rows]

    def replayed(self, row: EventRow) -> list[tuple[Event, EventRow]]:
        """As `decode`, for a write model."""
        decoded = self.decode(row)
        for event, upcast in decoded if self.unused else ():
            if upcast.type in self.unused:
                warn_once(
                    "event.skipped",
                    f"stored events of the type {upcast.type!r} change no write model, as no "
                    "rebuilder or upcaster takes them; add one, or say that this is meant with "
                    f"domain.include({type(event).__name__})",
                )
        return decoded

    def _add_codec(self, cls: type[Event]) -> tuple[PlainFields, Codec]:
        cls.model_rebuild()
        by_alias = self.camel_case
        codec = Codec(cls, by_alias=by_alias, own_methods=True)
        self._codecs[cls] = PlainFields(cls, by_alias=by_alias), codec
        return self._codecs[cls]

    def _event_in(self, row: EventRow) -> Event:
        cls = self._class_of(row)
        _, codec = self._codecs.get(cls) or self._add_codec(cls)
        hints = from_json(row.metadata).get(HINTS_KEY, ()) if HINTS_KEY in row.metadata else ()
        try:
            event: Event = codec.decode(row.payload, hints)
        except ValidationError as error:
            problem = invalid_fields(f"the stored event {row.id} on {row.subject}", error)
            raise NonTransientException(
                f"{problem}; give new fields of {cls.__name__} a constant default, or add an "
                "upcaster"
            ) from None
        except UnknownClass as error:
            raise TransientException(
                f"event {row.id} on {row.subject} cannot be read: {error}; deploy the code that "
                "has it, or add an upcaster"
            ) from None
        return event

    def _class_of(self, row: EventRow) -> type[Event]:
        if cls := self.classes.get(row.type):
            return cls
        raise TransientException(
            f"event {row.id} on {row.subject} has the type {row.type!r}, which this worker does "
            "not know; deploy the code that does, or add domain.include(TheEvent) or an upcaster"
        )

    def _upcast(self, row: EventRow, path: tuple[Upcaster, ...]) -> Iterator[EventRow]:
        recorded = row.recorded()
        claims = [u for u in self._upcasters.get(row.type, ()) if not u.when or u.when(recorded)]
        if not claims:
            yield row
            return
        if len(claims) > 1:
            raise NonTransientException(_rivalry(claims))
        upcaster = claims[0]
        if upcaster in path:
            circle = " -> ".join(step.type for step in (*path, upcaster))
            raise NonTransientException(
                f"upcasters form a cycle: {circle}; have {name_of(path[-1].function)} "
                "return a newer type"
            )
        produced = upcaster.function(recorded)
        for new in [produced] if isinstance(produced, RecordedEvent) else produced or ():
            payload, metadata = plain_json(new.payload), plain_json(_with_hints(new, row))
            changed = row._replace(
                type=new.type, payload=payload.decode(), metadata=metadata.decode()
            )
            yield from self._upcast(changed, (*path, upcaster))


def _with_hints(new: RecordedEvent, old: EventRow) -> dict[str, Any]:
    """An upcast event's metadata."""
    if HINTS_KEY not in old.metadata:
        return new.metadata
    hints = from_json(old.metadata).get(HINTS_KEY, ())
    before, after = from_json(old.payload), from_json(plain_json(new.payload))
    return {**new.metadata, HINTS_KEY: list(moved_hints(hints, before, after))}


def _rivalry(upcasters: list[Upcaster]) -> str:
    names = names_of(upcasters[0].function, upcasters[1].function)
    return f"{names} both upcast {upcasters[0].type!r}; keep one, or tell them apart with when="


def _visible_to(function: Function) -> Iterator[Any]:
    plain = inspect.unwrap(function)
    for cell in getattr(plain, "__closure__", None) or ():
        with suppress(ValueError):  # a cell not yet filled
            yield cell.cell_contents
    used = getattr(getattr(plain, "__code__", None), "co_names", ())
    for name, value in list(getattr(plain, "__globals__", {}).items()):
        yield value
        if isinstance(value, ModuleType) and name in used:
            yield from list(vars(value).values())
