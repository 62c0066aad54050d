"""Decides which events a group has handlers for, and calls those handlers."""

import asyncio
import inspect
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from contextvars import copy_context
from typing import Any

from pydantic_core import from_json

from worker.binding.groups import Group, Subscriber, SubscriberScope
from worker.domain.errors import NonTransientException
from worker.domain.messages import Command
from worker.domain.records import EventRow
from worker.domain.subjects import covers
from worker.logs import get_logger, log_fields
from worker.router.engine import Engine
from worker.router.runner import await_user_code, bounded, call_user_code, in_own_context, in_thread
from worker.subscriptions.follow_ups import EngineFollowUps
from worker.subscriptions.unawaited import WatchedTransaction
from worker.subscriptions.window import Delivery
from worker.telemetry import tracing

log = get_logger(__name__)

_NOT_TRACED = nullcontext()
_OWN_SOURCE = "tag://"


class Dispatcher:
    def __init__(self, group: Group, engine: Engine) -> None:
        self.timeout = engine.options.handler_timeout
        self._group, self._engine = group, engine
        self._domain = engine.bound_domain.name
        self._events = engine.bound_domain.events
        self._upcast_types = engine.loader.upcast_types
        self._accepted = tuple(c for each in group.subscribers for c in each.listener.accepts)

    def knows(self, type: str) -> bool:
        return type in self._events.classes or type in self._upcast_types

    def delivery_of(self, row: EventRow, domains: Sequence[str]) -> Delivery | None:
        """None if the group has no handler for the event. Raises if this code cannot tell.

        `domains` names those that declare the group, beside this worker's own.
        """
        if not covers(self._group.subject, row.subject, recursive=True):
            return None
        if row.type not in self._upcast_types:
            cls = self._events.classes.get(row.type)
            if cls is None and _is_from_another_domain(row, (self._domain, *domains)):
                return None
            if cls is not None and not issubclass(cls, self._accepted):
                return None
        decoded = call_user_code(self._events.decode, row)
        event = next((each for each, _ in decoded if isinstance(each, self._accepted)), None)
        if event is None:
            return None
        return Delivery(row, call_user_code(self._group.key_of, event, row.subject), decoded)

    async def handle(
        self, delivery: Delivery, epoch: int, transaction: WatchedTransaction | None = None
    ) -> None:
        """In a transaction, all handlers share the caller's task, and the caller times them."""
        scope = {"transaction": transaction}
        await self._call_all(self._group.subscribers, delivery, epoch, scope)

    async def on_park(self, delivery: Delivery, epoch: int, error: Exception) -> None:
        await self._call_all(self._group.park_hooks, delivery, epoch, {"error": error})

    async def _call_all(
        self, subscribers: list[Subscriber], delivery: Delivery, epoch: int, values: dict[str, Any]
    ) -> None:
        group, stored = self._group.name, delivery.row
        fields = log_fields.set({"group": group, "event_id": stored.id, "subject": stored.subject})
        try:
            for subscriber, scope in self._calls(subscribers, delivery, epoch, values):
                row = scope.row
                with (
                    tracing.handling(group, row.type, from_json(row.metadata))
                    if tracing.is_on()
                    else _NOT_TRACED
                ):
                    value = self._start(subscriber, scope)
                    if value is not None and inspect.isawaitable(value):
                        value = await value
                    _check_nothing_is_lost(subscriber.listener.call.name, scope, value)
        finally:
            log_fields.reset(fields)

    def _calls(
        self, subscribers: list[Subscriber], delivery: Delivery, epoch: int, values: dict[str, Any]
    ) -> Iterator[tuple[Subscriber, SubscriberScope]]:
        decoded, delivery.decoded = delivery.decoded or self._events.decode(delivery.row), None
        for part, (event, row) in enumerate(decoded):
            for subscriber in subscribers:
                if isinstance(event, subscriber.listener.accepts):
                    scope = SubscriberScope(event, row, **values)
                    if subscriber.sends_follow_ups:
                        name = subscriber.listener.call.name[-64:]
                        prefix = f"{self._group.name}:{row.id}.{part}:{name}"
                        scope.follow_ups = EngineFollowUps(
                            self._engine, row, prefix, epoch, subscriber.propagate
                        )
                    yield subscriber, scope

    def _start(self, subscriber: Subscriber, scope: SubscriberScope) -> Any:
        """Returns the handler's result, or an awaitable of it."""
        call = subscriber.listener.call
        if subscriber.blocking:
            return bounded(in_thread(call.name, copy_context(), call, (scope,)), self.timeout)
        if (value := call_user_code(call, scope)) is None or not inspect.isawaitable(value):
            return value
        if scope.transaction:
            return in_own_context(await_user_code(value))
        return bounded(asyncio.create_task(await_user_code(value)), self.timeout)


def _check_nothing_is_lost(handler: str, scope: SubscriberScope, value: object) -> None:
    if type(scope.transaction) is WatchedTransaction:
        scope.transaction.calls.check_awaited(handler)
    if type(scope.follow_ups) is EngineFollowUps:
        scope.follow_ups.calls.check_awaited(handler)
    if value is None:
        return
    if inspect.isgenerator(value) or inspect.isasyncgen(value):
        raise NonTransientException(
            f"{handler} is a generator, so its body never runs; remove `yield`, and send commands "
            "through FollowUps"
        )
    values = value if isinstance(value, list | tuple) else (value,)
    if not scope.follow_ups and any(isinstance(each, Command) for each in values):
        # The handler has done its work, and may return the command only for its tests.
        problem = f"{handler} returns a command, which is not sent; pass it to FollowUps"
        log.warning("event.result_ignored", problem=problem)


def _is_from_another_domain(row: EventRow, domains: Sequence[str]) -> bool:
    """An unknown type of the group's own domain comes from newer code, which may handle it."""
    return row.source.startswith(_OWN_SOURCE) and row.source[len(_OWN_SOURCE) :] not in domains
