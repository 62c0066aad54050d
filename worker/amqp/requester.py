"""Publishes commands and pairs them with their replies, across reconnections."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from pydantic_core import from_json

from worker.amqp.connection import Broker, Channel, Connection, Refused
from worker.amqp.frames import BrokerUnavailable, Confirm, Delivery
from worker.amqp.layout import Layout
from worker.amqp.outbox import SizeLimit
from worker.amqp.outgoing import Outgoing
from worker.amqp.wire import DIRECT_REPLY
from worker.domain.errors import ConfigurationError, OutcomeUnknown, Rejected
from worker.ops.logs import worker_name
from worker.ops.patience import patiently

Reply = dict[str, Any]


@dataclass(slots=True)
class _Call:
    message: Outgoing
    answer: asyncio.Future[Reply]
    sent: bool = False


class Requester:
    """Every message has an id, so whatever is unanswered can be sent again after a reconnection."""

    def __init__(self, broker: Broker, queue: str) -> None:
        self._broker = broker
        self._queue = Layout(queue).queue
        self._calls: dict[str, _Call] = {}
        self._channel: Channel | None = None
        self._exchange = ""
        self._size_limit = SizeLimit()
        self._keeper: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        self._keeper = asyncio.create_task(self._keep_connected(await self._connect()))
        return self

    async def __aexit__(self, *_: object) -> None:
        if keeper := self._keeper:
            await asyncio.sleep(0)  # a task that never started would not close its connection
            self._keeper = None
            keeper.cancel()
            await asyncio.wait([keeper])
        for call in self._calls.values():
            self._give_up(call, "the client was closed")

    async def call(self, message: Outgoing, timeout: float | None, *, wait: bool) -> Reply:
        """The reply; or if not `wait`, nothing, once the broker has confirmed."""
        if self._keeper is None:
            raise ConfigurationError("the client is not open; use `async with Client(…) as client`")
        if not isinstance(timeout, int | float | None):
            raise TypeError(f"a timeout is a number of seconds, not a {type(timeout).__name__}")
        if self._keeper.done():
            self._keeper = asyncio.create_task(self._keep_connected(None))
        loop, properties = asyncio.get_running_loop(), message.properties
        properties.reply_to = DIRECT_REPLY if wait else None
        key = properties.correlation_id or message.id
        call = self._calls[key] = _Call(message, loop.create_future())
        expiry = timeout is not None and loop.call_later(timeout, self._expire, call, timeout)
        try:
            self._publish(call)
            return await call.answer
        finally:
            del self._calls[key]
            if expiry:
                expiry.cancel()

    def _publish(self, call: _Call) -> None:
        if (channel := self._channel) is None or call.answer.done():
            return
        message = call.message
        message.properties.user_id = channel.connection.login
        key = message.properties.type if self._exchange else self._queue
        try:
            if len(message.body) > self._size_limit.bytes:
                raise ValueError(
                    f"the broker takes messages of up to {self._size_limit.bytes} bytes"
                )
            confirm = channel.publish(self._exchange, key or "", message.properties, message.body)
        except ValueError as error:
            call.answer.set_exception(Rejected(str(error), code="invalid_message"))
            return
        confirm.add_done_callback(lambda _: self._confirmed(call, confirm.result()))

    def _confirmed(self, call: _Call, confirm: Confirm) -> None:
        if call.answer.done() or confirm is Confirm.UNKNOWN:
            return
        if confirm is Confirm.UNROUTABLE:
            problem = f"the broker has no queue {self._queue}; start a worker, or check the name"
            call.answer.set_exception(ConfigurationError(problem))
        elif confirm is Confirm.REFUSED:
            self._give_up(call, f"the queue {self._queue} is full or unavailable")
        elif call.message.properties.reply_to is None:
            call.answer.set_result({})
        call.sent = True

    def _receive(self, delivery: Delivery) -> None:
        call = self._calls.get(delivery.properties.correlation_id or "")
        if call and not call.answer.done():
            with suppress(ValueError):
                call.answer.set_result(from_json(delivery.body))

    def _expire(self, call: _Call, timeout: float) -> None:
        silent = "no worker answered" if call.sent else "the broker did not confirm"
        self._give_up(call, f"{silent} within {timeout:g} s")

    @staticmethod
    def _give_up(call: _Call, cause: str) -> None:
        if not call.answer.done():
            id = call.message.id
            advice = f"{cause}, so the outcome is unknown; send the command again with id={id!r}"
            call.answer.set_exception(OutcomeUnknown(advice, id))

    async def _connect(self) -> Connection:
        connection = await self._broker.connect(f"{worker_name()} sends")
        try:
            try:
                await connection.ask(lambda channel: channel.get_exchange(self._queue))
                self._exchange = self._queue
            except Refused:
                self._exchange = ""
            channel = await connection.channel()
            await channel.consume(DIRECT_REPLY, self._receive, prefetch=None)
        except BaseException as error:
            await connection.__aexit__()
            if isinstance(error, Refused):
                raise ConfigurationError(f"{error}; check the user's permissions") from None
            raise
        self._channel = channel
        for call in self._calls.values():
            self._publish(call)
        return connection

    async def _keep_connected(self, connection: Connection | None) -> None:
        try:
            while True:
                connection = connection or await patiently(
                    self._connect, BrokerUnavailable, "broker.unavailable"
                )
                async with connection:
                    try:
                        reason = await asyncio.shield(connection.tap.lost)
                    finally:
                        self._channel = connection = None
                if reason.startswith("ACCESS_REFUSED"):
                    raise ConfigurationError(f"{reason}; let this user write to {self._queue}")
                self._size_limit.learn_from(reason)
                await asyncio.sleep(0.05)
        except ConfigurationError as mistake:
            for call in self._calls.values():
                if not call.answer.done():
                    call.answer.set_exception(mistake)
