"""Runs an aggregate: delivers its events, on replay and within a command."""

import weakref
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from itertools import chain, compress, repeat
from operator import is_not
from typing import Any, Protocol, TypeVar

from worker.codec.comparison import same, same_in_order
from worker.domain.aggregates import (
    Aggregate,
    Identifier,
    Lifecycle,
    Part,
    attach,
    lifecycle_of,
    replaying,
)
from worker.domain.errors import ConfigurationError, NonTransientException
from worker.domain.messages import Event
from worker.domain.records import EventRow
from worker.execution.aggregate_trees import PartClass, PartTree
from worker.execution.command_copies import NotCopyable, copy_input
from worker.execution.event_types import EventTypes
from worker.execution.member_index import IndexBypassed, MemberIndexes
from worker.execution.saved_states import SavedStates
from worker.execution.sentinels import Sentinels
from worker.execution.state_copies import run_all
from worker.execution.write_models import EventScope, WriteModel

T = TypeVar("T")

Applied = Event | Callable[[], Event | None]
PartBinder = Callable[[type[Part], list[str]], PartClass]
"""Finds a class's member fields and appliers, and adds to a list of warnings."""

LONG_REPLAY = 32
"""From this many events on, a replay finds entities through indexes."""

_attach = vars(Part)["__lifecycle__"].__set__


class AggregateModel(WriteModel):
    """An aggregate as a write model. `family` holds the domain's aggregates by class."""

    def __init__(
        self,
        cls: type[Aggregate],
        events: EventTypes,
        sentinels: Sentinels,
        bind_part: PartBinder,
        family: Mapping[Any, WriteModel],
    ) -> None:
        super().__init__(cls, events, sentinels)
        self.warnings: list[str] = []
        self.stored = cls.__state_stored__
        self.family = family
        self._bind_part = bind_part
        self._indexable = True
        if required := [name for name, field in cls.model_fields.items() if field.is_required()]:
            raise ConfigurationError(
                f"{self.name}: give a default to {', '.join(required)}; an aggregate starts empty"
            )
        self.parts = PartTree(cls, self._bind)
        if self.stored:
            self.saved_states = SavedStates(cls, sentinels)

    def _bind(self, cls: type[Part]) -> PartClass:
        bound = self._bind_part(cls, self.warnings)
        for applier in bound.appliers:
            self.listen(applier)
        return bound

    def _fold(self, state: Any, rows: Sequence[EventRow], version: int) -> Any:
        if len(rows) >= LONG_REPLAY and self._indexable:
            replay = Replay(version)
            try:
                with closing(MemberIndexes(replay)) as indexes:
                    return self._deliver_all(state, rows, replay, indexes)
            except IndexBypassed:
                self._indexable = False
                if state is not None:
                    raise NotCopyable(f"the {self.name} has to be loaded again") from None
        return self._deliver_all(state, rows, Replay(version), None)

    def _deliver_all(
        self, state: Any, rows: Sequence[EventRow], replay: "Replay", indexes: MemberIndexes | None
    ) -> Any:
        token = replaying.set(replay)
        try:
            for stored in rows:
                for event, row in self._events.replayed(stored):
                    state = self.cls() if state is None else state
                    self.parts.deliver(state, EventScope(event, row), replay, {}, indexes)
                replay.version += 1
        finally:
            replaying.reset(token)
        return state

    def subject_for(self, id: Identifier) -> str:
        template = self.cls.__subject__
        if template is None:
            raise ConfigurationError(
                f'{self.name} cannot be found by id; declare it with subject="/…/{{id}}"'
            )
        subject: str = template.fill(lambda _: check_identifier(id))
        return subject


def check_identifier(id: object) -> Identifier:
    if isinstance(id, bool) or not isinstance(id, Identifier):
        raise NonTransientException(
            f"a {type(id).__name__} is not a usable identifier; use a str, an int or a UUID"
        )
    return id


class Replay(Lifecycle):
    """An aggregate that is being replayed: what it applies is already in its history."""

    def __init__(self, version: int) -> None:
        self.version = version

    def apply(self, event: Applied, metadata: Mapping[str, Any] | None) -> None:
        """Ignored."""

    def create(self, cls: type[Aggregate], id: Identifier) -> Any:
        raise _not_creatable(cls)


def _not_creatable(cls: type[Aggregate]) -> Exception:
    return NonTransientException(
        f"{cls.__name__} cannot be created during replay; create it in a command handler"
    )


class Recorder(Protocol):
    """What an aggregate needs of the attempt that loaded it."""

    aggregates: list["LoadedAggregate"]

    def capture(
        self, subject: str, event: Event, metadata: Mapping[str, Any] | None
    ) -> tuple[Event, EventRow]: ...

    def add(self, row: EventRow) -> None: ...


def command_has_ended() -> Exception:
    return NonTransientException("the command has ended; publish before the handler returns")


def _alive(reference: weakref.ref[T]) -> T:
    if (referent := reference()) is None:
        raise command_has_ended()
    return referent


class Attachment(Lifecycle):
    """Leads from the parts of an aggregate to the command that loaded it.

    The way back is weak. Without a cycle, the handler's copy is freed as soon as its attempt is,
    which costs far less than leaving thousands of entities to the garbage collector.
    """

    live = True

    def __init__(self, loaded: "LoadedAggregate", version: int) -> None:
        self.loaded = weakref.ref(loaded)
        self.version = version

    def apply(self, event: Applied, metadata: Mapping[str, Any] | None) -> None:
        _alive(self.loaded).apply(event, metadata)

    def create(self, cls: type[Aggregate], id: Identifier) -> Any:
        return _alive(self.loaded).create(cls, id)


def _json_of(root: Aggregate) -> bytes | None:
    """None if pydantic alone cannot write it. Whether it can be saved is up to the codec."""
    with suppress(ValueError):
        return root.__pydantic_serializer__.to_json(root, round_trip=True, warnings=False)
    return None


class LoadedAggregate:
    """An aggregate within a command. Only one that is `saved` may end up changed."""

    def __init__(
        self, model: AggregateModel, work: Recorder, subject: str, state: Any, version: int
    ) -> None:
        self.model = model
        self.subject = subject
        self.root: Aggregate = model.cls() if state is None else state
        self.saved = False
        self.new = state is None
        self.applied = 0
        self._work = weakref.ref(work)
        self._attachment = Attachment(self, version)
        self._attached: list[Part] = []
        self._waiting: deque[tuple[Applied, Mapping[str, Any] | None]] = deque()
        self._delivering = False
        self._before = copy_input(self.root) if model.stored else None
        self._json_before = _json_of(self.root) if model.stored else None
        attach(self.root, self._attachment)
        self._attach_new_entities()
        work.aggregates.append(self)

    def _attach_new_entities(self) -> None:
        before, entities = self._attached, self.model.parts.entities_in(self.root)
        if entities:
            moved = compress(entities, map(is_not, entities, before))
            run_all(map(_attach, chain(moved, entities[len(before) :]), repeat(self._attachment)))
        self._attached = entities

    def apply(self, event: Applied, metadata: Mapping[str, Any] | None) -> None:
        self._waiting.append((event, metadata))
        if self._delivering:
            return
        self._delivering = True
        try:
            while self._waiting:
                self._record(*self._waiting.popleft())
        finally:
            self._delivering = False
            self._waiting.clear()

    def _record(self, applied: Applied, metadata: Mapping[str, Any] | None) -> None:
        event = applied() if callable(applied) else applied
        if event is not None:
            work = _alive(self._work)
            stored, row = work.capture(self.subject, event, metadata)
            self.model.parts.deliver(self.root, EventScope(stored, row), self._attachment, {})
            self._attach_new_entities()
            work.add(row)
            self.applied += 1
            self._attachment.version += not self.model.stored

    def create(self, cls: type[Aggregate], id: Identifier) -> Any:
        model = self.model.family.get(cls)
        if not isinstance(model, AggregateModel):
            raise ConfigurationError(f"call domain.include({cls.__name__}) before creating one")
        if self._delivering and not self.model.stored:
            # It would work once, and then fail on every replay.
            raise _not_creatable(cls)
        created = LoadedAggregate(model, _alive(self._work), model.subject_for(id), None, 0)
        created.saved = True
        return created.root

    @property
    def has_changed(self) -> bool:
        if self.applied or not self.model.stored:
            return self.applied > 0
        # JSON hides secrets and the fields of a subclass, and a class's own `==` may hide anything.
        return (
            not same_in_order(self.root, self._before) or _json_of(self.root) != self._json_before
        )

    def finish(self) -> str | None:
        """Check the aggregate once its handler is done. Returns the state to save, if any."""
        model, changed = self.model, self.has_changed
        if changed and not self.saved:
            raise NonTransientException(
                f"the {model.name} at {self.subject} was changed but not saved; "
                "pass it to its repository's save()"
            )
        if self.new and self.saved and not changed and not model.stored:
            raise NonTransientException(
                f"the new {model.name} at {self.subject} applied no event, so it would not exist; "
                "call self.apply(…)"
            )
        if model.stored and self.saved and (changed or self.new):
            return model.saved_states.encode(self.root, self.subject)
        return None


class ProcessInstance(LoadedAggregate):
    """An aggregate that an event has reached. A new one exists only if it changes."""

    def __init__(
        self, model: AggregateModel, work: Recorder, subject: str, state: Any, version: int
    ) -> None:
        root = model.cls() if state is None else state
        self._empty = copy_input(root) if state is None else None
        super().__init__(model, work, subject, root, version)
        self.new = state is None

    def finish(self) -> str | None:
        self.saved = not self.new or self.has_changed
        if not self.saved and not same(self.root, self._empty):
            raise NonTransientException(
                f"the new {self.model.name} at {self.subject} was changed without an event, so the "
                "change would be lost; call self.apply(…), and set fields in an @applies method"
            )
        return super().finish()


def loaded_aggregate_of(aggregate: Aggregate) -> LoadedAggregate:
    lifecycle = lifecycle_of(aggregate)
    assert isinstance(lifecycle, Attachment)
    return _alive(lifecycle.loaded)
