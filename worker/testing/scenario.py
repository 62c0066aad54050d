"""Runs one command through the real router, on a store in memory."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from copy import copy
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self
from uuid import UUID, uuid4

from pydantic_core import from_json

from worker.binding.bound_domain import BoundDomain
from worker.domain.domain import Domain
from worker.domain.errors import ConfigurationError, Rejected
from worker.domain.messages import Clock, Command, Envelope, Event, Sourcing, subject_of
from worker.domain.outcomes import failure_outcome
from worker.domain.records import NO_EVENT, EventRow
from worker.domain.subjects import check_subject
from worker.domain.unit_of_work import Claim, UnitOfWork
from worker.domain.unknown_keywords import in_test_kit
from worker.execution.held_state import HeldState
from worker.router.claims import claims_of
from worker.router.engine import Engine
from worker.router.options import Options
from worker.router.read_set import ReadSet, saved_state_key
from worker.router.state_cache import SourcedState, StateKey, key_for
from worker.router.state_loader import PlannedRead, StateLoader
from worker.router.submissions import Result, Submission
from worker.stores import store_for
from worker.stores.contract import Found, Step
from worker.testing.domain_warnings import show_warnings
from worker.testing.expectations import On, OutboxUse, Then, absolute, difference
from worker.testing.reactions import reaction_to
from worker.testing.sent import sent_from


@dataclass(frozen=True)
class _State:
    value: Any
    subject: str | None
    version: int


@dataclass(frozen=True)
class _Claimed:
    claim: Claim
    owner: str


_Past = Event | On | Command | _State | _Claimed


class _StoppedClock(Clock):
    def __init__(self, now: datetime) -> None:
        self._now = now

    def now(self) -> datetime:
        return self._now


class Scenario:
    """A given-when-then test of a domain, which runs the real router on a store in memory.

    It is immutable: each `given` returns a new one, so tests can share a start. It runs no event
    handlers, and no command that a handler sends.

    Args:
        domain: The domain to test.
        dependencies: Objects that replace providers, by the type that those provide.
        now: Stops the `Clock` at this time, which is also the time of every given event.

    Example:
        >>> funded = Scenario(domain).given(Deposited(amount=10))
        >>> funded.when(Deposit(account="a1", amount=5)).then_events(Deposited(amount=5)).result
        15
    """

    def __init__(
        self,
        domain: Domain,
        *,
        dependencies: Mapping[Any, object] | None = None,
        now: datetime | None = None,
    ) -> None:
        self._domain = domain
        self._now = now
        self._dependencies = {
            **(dependencies or {}),
            **({Clock: _StoppedClock(now)} if now else {}),
        }
        self._past: tuple[_Past, ...] = ()

    def given(self, *past: Event | On | Command) -> Self:
        """Return a scenario in which this has happened too.

        Args:
            *past: Earlier commands, and events. An event is on the subject of the command to come,
                unless it is wrapped in `On`.

        Raises:
            TypeError: An argument is neither an event nor a command.
        """
        if strange := [each for each in past if not isinstance(each, Event | On | Command)]:
            raise TypeError(
                f"given() takes events and commands, one an argument, not {strange[0]!r}; "
                "a state goes to given_state()"
            )
        return self._after(*past)

    def given_state(self, state: Any, *, subject: str | None = None, version: int = 1) -> Self:
        """Return a scenario in which a subject has this state.

        Args:
            state: A write model or an aggregate.
            subject: Its subject. The default is that of the command to come.
            version: The number of events or saves that it counts as.
        """
        return self._after(_State(state, subject, version))

    def given_claim(self, kind: str, value: str | int | UUID, *, by: str = "/someone-else") -> Self:
        """Return a scenario in which a unique value is taken.

        Args:
            kind: As for `UnitOfWork.claim`.
            value: As for `UnitOfWork.claim`.
            by: The subject that owns it. The default is one that no command has.
        """
        work = UnitOfWork()
        work.claim(kind, value)
        return self._after(_Claimed(work._claims[0], check_subject(by)))

    def _after(self, *past: _Past) -> Self:
        later = copy(self)
        later._past += past
        return later

    def when(
        self,
        command: Command,
        *,
        id: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        user_id: str | None = None,
    ) -> Then:
        """Run a command after all that was given, and return a `Then` to check what came of it.

        Args:
            command: The command to test.
            id: Its id. The default is a new one.
            metadata: JSON values for its handler, and for those of the given commands.
            user_id: The sender's login, as handlers and interceptors see it.

        Raises:
            AssertionError: A given command failed, or an aggregate differs from its replay.
            ConfigurationError: The domain has a mistake.
        """
        __tracebackhide__ = True
        envelope = Envelope(command, id or uuid4().hex, id, dict(metadata or {}), user_id=user_id)
        return self._run(lambda engine: engine.prepare(envelope), envelope.id)

    def when_event(
        self, event: Event | On, *, process: str | None = None, user_id: str | None = None
    ) -> Then:
        """Run a process's reaction to an event, and return a `Then` to check what came of it.

        The instance's subject takes the place of the command's, so given events are its history.

        Args:
            event: The event. Wrap it in `On` to give it metadata, or another subject than "/".
            process: The name of the process, if several react to the event.
            user_id: The original sender's login, as the reaction sees it.

        Raises:
            AssertionError: No process reacts to the event, or as for `when`.
            ConfigurationError: Several functions react to it, or the domain has a mistake.
        """
        __tracebackhide__ = True
        placed = event if isinstance(event, On) else On("/", event)
        return self._run(
            lambda engine: reaction_to(placed, process, user_id, engine.bound_domain, self._now)
        )

    def _run(self, prepare: Callable[[Engine], Submission], id: str | None = None) -> Then:
        __tracebackhide__ = True
        # On a thread, so that it works inside an async test as well.
        with ThreadPoolExecutor(1) as thread:
            played = thread.submit(asyncio.run, self._play(prepare, id))
        if isinstance(failure := played.exception(), AssertionError):
            raise AssertionError(str(failure)) from failure.__cause__
        return played.result()

    async def _play(self, prepare: Callable[[Engine], Submission], id: str | None) -> Then:
        bound_domain = BoundDomain(self._domain, Options(), self._dependencies)
        show_warnings(bound_domain)
        if self._now:
            _date_events(bound_domain, self._now)
        in_test_kit.set(True)
        engine = Engine(bound_domain, store_for("sqlite:///:memory:"), Options())
        async with AsyncExitStack() as stack:
            await engine.store.open()
            await engine.start(stack)
            try:
                submission = prepare(engine)
            except Rejected as rejection:
                return Then(Result(failure_outcome(id, rejection), rejection), "", [], None)
            for each in self._past:
                await _establish(each, engine, submission.envelope)
            result = await engine.submit(submission)
            await _check_replay(result, engine)
            events = [
                On(row.subject, event, from_json(row.metadata))
                for stored in (result.attempt.events if result.attempt else ())
                for event, row in bound_domain.events.decode(stored)
            ]
            key = key_for(submission.handler, submission.subject)
            state = await _state_after(result, key, engine)
            outbox = _outbox_use(result, bound_domain, self._now)
            return Then(result, submission.subject, events, state, outbox)


def _outbox_use(result: Result, bound_domain: BoundDomain, now: datetime | None) -> OutboxUse:
    if not (outbox := result.attempt and result.attempt.outbox):
        return OutboxUse()
    sent = [sent_from(each, bound_domain) for each in outbox.sends]
    cancelled = sorted(set(outbox.keys) - {each.key for each in sent})
    return OutboxUse(sent, cancelled, now and now.astimezone(UTC))


def _date_events(bound_domain: BoundDomain, now: datetime) -> None:
    """A store dates events by its own clock, so their time is replaced as they are read."""
    decode, time = bound_domain.events.decode, now.astimezone(UTC).isoformat()

    def dated(row: EventRow) -> list[tuple[Event, EventRow]]:
        return decode(row if row.id == NO_EVENT else row._replace(time=time))

    bound_domain.events.decode = dated  # type: ignore[method-assign]


async def _establish(past: _Past, engine: Engine, coming: Envelope) -> None:
    bound_domain, subject = engine.bound_domain, subject_of(coming.command)
    if isinstance(past, Command):
        earlier = Envelope(past, uuid4().hex, metadata=coming.metadata, user_id=coming.user_id)
        if error := (await engine.submit(engine.prepare(earlier))).error:
            raise AssertionError(f"the given command {past!r} failed: {error!r}") from error
    elif isinstance(past, _State):
        await _establish_state(past, engine, past.subject or subject)
    elif isinstance(past, _Claimed):
        documents = await claims_of([past.claim], past.owner, ReadSet(engine.loader))
        await engine.store.write(Step(documents=documents))
    else:
        placed = past if isinstance(past, On) else On(subject, past)
        assert isinstance(placed.event, Event), "a given event is an instance, not a class"
        bound_domain.events.add(type(placed.event))
        where, source = absolute(placed.subject, subject), bound_domain.policy.source
        _, row = bound_domain.events.encode(where, placed.event, placed.metadata or {}, source)
        await engine.store.write(Step(events=[row]))


async def _establish_state(state: _State, engine: Engine, subject: str) -> None:
    models = engine.bound_domain.models
    model = next((models[cls] for cls in type(state.value).__mro__ if cls in models), None)
    if model is None:
        raise ConfigurationError(
            f"{type(state.value).__name__} is not a write model of this domain"
        )
    if model.stored:
        for _ in range(state.version):
            await engine.store.put(
                saved_state_key(subject), model.saved_states.encode(state.value, subject)
            )
        return
    _make_exist(subject, engine.loader)
    # The state lies before the first event, so all given events apply to it and keep their ids.
    for sourcing in (Sourcing.LOCAL, Sourcing.RECURSIVE):
        counted = SourcedState(None, NO_EVENT, state.version, True)
        engine.loader.cache.put(StateKey(subject, sourcing), counted)
        held = HeldState(model, model.copy(state.value))
        built = SourcedState(held, NO_EVENT, state.version, True)
        engine.loader.cache.put(StateKey(subject, sourcing, model), built)


def _make_exist(subject: str, loader: StateLoader) -> None:
    """The store has no event for a given state, so handlers of other models would miss it."""
    load = loader.load

    async def loaded(key: StateKey, planned: PlannedRead, found: Found, epoch: int) -> SourcedState:
        state = await load(key, planned, found, epoch)
        state.exists |= key.subject == subject
        return state

    loader.load = loaded  # type: ignore[method-assign]


async def _replayed(key: StateKey, engine: Engine) -> Any:
    state = await ReadSet(engine.loader).state(key)
    return state.held and state.held.for_handler()


async def _check_replay(result: Result, engine: Engine) -> None:
    for live in result.attempt.aggregates if result.attempt else ():
        replayed = await _replayed(StateKey(live.subject, Sourcing.LOCAL, live.model), engine)
        if replayed is not None and replayed != live.root:
            cause = (
                "does not survive being saved"
                if live.model.stored
                else "was changed outside an @applies method"
            )
            raise AssertionError(
                f"the {live.model.name} at {live.subject} {cause}\n"
                + difference(replayed, live.root, "when loaded again", "after the command")
            )


async def _state_after(result: Result, key: StateKey | None, engine: Engine) -> Any:
    if result.attempt and result.attempt.main_aggregate:
        return result.attempt.main_aggregate.root
    if result.attempt and (key is None or key.sourcing is Sourcing.NONE):
        return result.attempt.state
    return await _replayed(key, engine) if key and result.attempt else None
