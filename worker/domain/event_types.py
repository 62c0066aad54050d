"""Turns events into stored text and back, through upcasters."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from pydantic import ValidationError

from worker.domain.errors import (
    ConfigurationError,
    NonTransientException,
    TransientException,
    invalid_fields,
    subclasses,
)
from worker.domain.limits import encode_json
from worker.domain.messages import Event, check_instance
from worker.domain.parameters import Function, is_subclass, name_of
from worker.domain.records import EventRow, RecordedEvent

Upcast = Callable[[RecordedEvent], RecordedEvent | Iterable[RecordedEvent] | None]


@dataclass(frozen=True)
class Upcaster:
    type: str
    function: Upcast
    when: Callable[[RecordedEvent], bool] | None


class EventTypes:
    def __init__(self, upcasters: Iterable[Upcaster], *, camel_case: bool) -> None:
        self.classes: dict[str, type[Event]] = {}
        self.camel_case = camel_case
        self.exact = False
        """Refuse an event that would read back different, not only one that would not read."""
        self._upcasters: dict[str, list[Upcaster]] = {}
        for upcaster in upcasters:
            rivals = self._upcasters.setdefault(upcaster.type, [])
            if rivals and None in (upcaster.when, rivals[0].when):
                raise ConfigurationError(_rivalry([rivals[0], upcaster]))
            rivals.append(upcaster)

    def add(self, cls: type[Event]) -> None:
        known = self.classes.setdefault(cls.__message_name__, cls)
        if known is not cls:
            raise ConfigurationError(
                f"the events {known.__module__}.{known.__name__} and {cls.__module__}."
                f"{cls.__name__} are both named {cls.__message_name__!r}; give one another name="
            )

    def add_all(self, accepted: Iterable[type]) -> None:
        for cls in accepted:
            if cls is not Event and issubclass(cls, Event):
                self.add(cls)

    def discover(self, functions: Iterable[Function]) -> None:
        """Add the events that these functions can see. Events already added keep their names."""
        found = [child for cls in self.classes.values() for child in subclasses(cls)][::-1]
        for function in functions:
            found += [value for value in _visible_to(function) if is_subclass(value, Event)]
        for cls in found:
            if cls is not Event:
                self.classes.setdefault(cls.__message_name__, cls)

    def encode(self, event: Event) -> tuple[str, Event]:
        """The payload as JSON, and the event as every later reader will see it."""
        check_instance(event, Event)
        cls = type(event)
        if self.classes.get(cls.__message_name__) is not cls:
            raise NonTransientException(
                f"the domain could not read {cls.__name__} back once stored; call "
                f"domain.include({cls.__name__}), and make sure no other event has its name"
            )
        try:
            payload = event.model_dump_json(by_alias=self.camel_case, round_trip=True)
            stored = cls.model_validate_json(payload)
            if self.exact and stored != event:
                raise ValueError(f"{event!r} reads back as {stored!r}")
            return payload, stored
        except ValueError as error:
            problem = f"{cls.__name__} does not survive serialisation: {error}"
            raise NonTransientException(problem) from error

    def decode(self, row: EventRow) -> list[tuple[Event, EventRow]]:
        """The events that a stored row stands for today, each with its upcast row."""
        rows = self._upcast(row, ()) if row.type in self._upcasters else (row,)
        return [(self._event_in(row), row) for row in rows]

    def _event_in(self, row: EventRow) -> Event:
        try:
            return self._class_of(row).model_validate_json(row.payload)
        except ValidationError as error:
            problem = invalid_fields(f"the stored event {row.id} on {row.subject}", error)
            raise NonTransientException(
                f"{problem}; give new fields of {error.title} a default, or add an upcaster"
            ) from None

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
            payload, metadata = encode_json(new.payload), encode_json(new.metadata)
            changed = row._replace(
                type=new.type, payload=payload.decode(), metadata=metadata.decode()
            )
            yield from self._upcast(changed, (*path, upcaster))


def _rivalry(upcasters: list[Upcaster]) -> str:
    names = " and ".join(name_of(upcaster.function) for upcaster in upcasters)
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
