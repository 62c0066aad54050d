"""Folds events into the state that a handler decides on."""

import copy
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from operator import attrgetter
from types import NoneType
from typing import Any
from uuid import UUID

from pydantic import BaseModel
from pydantic_core import from_json

from worker.domain.event_types import EventTypes
from worker.domain.messages import Event, Metadata
from worker.domain.parameters import (
    Call,
    Getter,
    Parameter,
    Signature,
    alternatives,
    is_subclass,
    name_of,
    without_none,
)
from worker.domain.records import NO_EVENT, EventRow, RecordedEvent
from worker.domain.snapshots import SnapshotFormat
from worker.domain.subjects import Subject

_ATOMS = frozenset(
    {
        NoneType,
        bool,
        int,
        float,
        str,
        bytes,
        Decimal,
        UUID,
        date,
        datetime,
        time,
        timedelta,
        Subject,
    }
)


class NotCopyable(Exception):
    """A model holds something that cannot be copied, so it cannot be cached."""


@dataclass(slots=True)
class EventScope:
    """What a function that receives an event can ask for."""

    event: Event
    row: EventRow
    state: Any = None


_EVENT_VALUES: dict[Any, Getter] = {
    Metadata: lambda scope: Metadata(from_json(scope.row.metadata)),
    Subject: lambda scope: Subject(scope.row.subject),
    RecordedEvent: lambda scope: None if scope.row.id == NO_EVENT else scope.row.recorded(),
}


@dataclass(frozen=True)
class Listener:
    """A function that receives every event assignable to its event parameter."""

    accepts: tuple[type, ...]
    call: Call
    reads_recorded: bool

    @classmethod
    def of(
        cls, signature: Signature, known: Mapping[Any, Getter], provided: Mapping[Any, Getter]
    ) -> "Listener":
        event = _event_parameter(signature)
        values: dict[Any, Getter] = {**_EVENT_VALUES, **known, event.type: attrgetter("event")}
        reads_recorded = any(p.type is RecordedEvent for p in signature.parameters)
        return cls(alternatives(event.type), signature.bind(values, provided), reads_recorded)


def _event_parameter(signature: Signature) -> Parameter:
    def is_event(kind: Any) -> bool:
        return kind is object or all(is_subclass(one, Event) for one in alternatives(kind))

    if parameter := signature.single("the event", is_event):
        return parameter
    raise signature.mistake("it takes no event; add a parameter annotated with an Event class")


def model_returned_by(rebuilder: Signature) -> Any:
    model = without_none(rebuilder.returns)
    if model in (inspect.Signature.empty, NoneType, Any) or len(alternatives(model)) > 1:
        raise rebuilder.mistake("its return annotation must name one write model, as in `-> Book`")
    if is_subclass(model, Event):
        raise rebuilder.mistake("it returns an event; return a write model of another class")
    if inspect.iscoroutinefunction(rebuilder.function):
        raise rebuilder.mistake("a rebuilder does no I/O; make it a plain `def`")
    return model


class WriteModel:
    """One class of state, and the rebuilders that produce it."""

    stored = False
    """Whether the state is saved as such, rather than replayed."""

    def __init__(self, cls: Any, events: EventTypes) -> None:
        self.cls = cls
        self.name = name_of(cls)
        self.listeners: list[Listener] = []
        self.snapshots: SnapshotFormat | None = None
        self.copyable = True
        self.reads_recorded = False
        self._events = events
        self._matches: dict[type, list[Call]] = {}

    def listen(self, listener: Listener) -> None:
        self.listeners.append(listener)
        self.reads_recorded |= listener.reads_recorded
        self._events.add_all(listener.accepts)

    def apply(self, state: Any, event: Event, row: EventRow) -> Any:
        calls = self._matches.get(type(event))
        if calls is None:
            calls = [each.call for each in self.listeners if isinstance(event, each.accepts)]
            self._matches[type(event)] = calls
        for call in calls:
            try:
                state = call(EventScope(event, row, state))
            except AttributeError as error:
                if state is None:
                    error.add_note(f"{call.name} got None: no earlier event made a {self.name}")
                raise
        return state

    def replay(self, state: Any, rows: Iterable[EventRow]) -> Any:
        """May change `state` in place: pass a copy of anything shared."""
        for stored in rows:
            for event, row in self._events.decode(stored):
                state = self.apply(state, event, row)
        return state

    def copy(self, state: Any) -> Any:
        try:
            return state if not self.copyable or _immutable(state) else copy.deepcopy(state)
        except Exception as error:
            self.copyable = False
            raise NotCopyable(self.name) from error


def _immutable(value: Any, depth: int = 0) -> bool:
    cls = type(value)
    if cls in _ATOMS or isinstance(value, Enum):
        return True
    parts: Iterable[Any]
    if isinstance(value, tuple | frozenset):
        parts = value
    elif is_dataclass(value) and cls.__dataclass_params__.frozen:
        attributes = getattr(value, "__dict__", None)
        parts = (
            attributes.values() if attributes else [getattr(value, f.name) for f in fields(value)]
        )
    elif isinstance(value, BaseModel) and cls.model_config.get("frozen"):
        parts = [*vars(value).values(), value.__pydantic_private__, value.__pydantic_extra__]
    else:
        return False
    return depth < 16 and all(type(part) in _ATOMS or _immutable(part, depth + 1) for part in parts)
