"""Declares a layout on the broker. It never deletes a queue."""

import re
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from aio_pika.abc import AbstractChannel

from worker.amqp.connection import Connection, Refused
from worker.amqp.frames import BrokerUnavailable
from worker.amqp.layout import Layout
from worker.amqp.wire import SUBJECT
from worker.domain.errors import ConfigurationError
from worker.ops.logs import get_logger

log = get_logger(__name__)

# With any limit, 3.10 returns a message near the head of its queue. Without one, 4.x sets 20.
_QUORUM = {"x-queue-type": "quorum", "x-delivery-limit": 1_000_000_000}


class Depth(NamedTuple):
    messages: int
    consumers: int


async def depth_of(connection: Connection, name: str) -> Depth | None:
    """None if there is no such queue."""
    try:
        queue = await connection.ask(lambda channel: channel.declare_queue(name, passive=True))
    except Refused as refusal:
        if refusal.code == "NOT_FOUND":
            return None
        raise
    return Depth(
        queue.declaration_result.message_count or 0, queue.declaration_result.consumer_count or 0
    )


async def partition_depths(connection: Connection, layout: Layout) -> list[Depth]:
    """Of the partitions that exist, whatever the layout says."""
    depths = []
    for index in count():
        if (depth := await depth_of(connection, layout.partition(index))) is None:
            break
        depths.append(depth)
    return depths


def _leading_to(queue: str) -> dict[str, Any]:
    return {
        **_QUORUM,
        "x-dead-letter-exchange": "",
        "x-dead-letter-routing-key": queue,
        "x-dead-letter-strategy": "at-least-once",
        "x-overflow": "reject-publish",
    }


async def retire(
    connection: Connection, layout: Layout, routes: Iterable[tuple[str, str]]
) -> list[str]:
    """Unbind these commands from these categories. Returns those whose queues still exist."""

    async def unbind(command: str, queue: str, channel: AbstractChannel) -> None:
        await (await channel.get_queue(queue)).unbind(layout.queue, command)

    existing = []
    for command, category in routes:
        if await depth_of(connection, queue := layout.category(category)):
            existing.append(category)
            await connection.ask(partial(unbind, command, queue))
    return existing


class Topology:
    def __init__(self, connection: Connection, layout: Layout, *, as_found: bool) -> None:
        self._connection = connection
        self._layout = layout
        self._as_found = as_found
        self._rest, self._hash = f"{layout.queue}.rest", f"{layout.queue}.hash"

    async def declare(self, store_identity: str, *, take_over: bool = False) -> None:
        layout = self._layout
        await self._queue(layout.dead, _QUORUM)
        await self._queue(layout.queue, _leading_to(layout.dead))
        if layout.partitions:
            await self._check_plugin()
        await self._agree_on("store", store_identity, take_over)
        await self._agree_on("partitions", str(layout.partitions), take_over)
        await self.declare_queues()
        await self._route()

    async def declare_queues(self) -> None:
        layout = self._layout
        await self._queue(layout.dead, _QUORUM)
        for queue in layout.competing:
            await self._queue(queue, _leading_to(layout.dead))
            for delay in layout.retry_delays:
                waiting = {**_leading_to(queue), "x-message-ttl": round(delay * 1000)}
                await self._queue(layout.retry(queue, delay), waiting)
        for index in range(layout.partitions):
            single = {**_leading_to(layout.dead), "x-single-active-consumer": True}
            await self._queue(layout.partition(index), single)
        if layout.partitions:
            await self._queue(layout.workers, _QUORUM)

    async def _queue(self, name: str, arguments: dict[str, Any]) -> None:
        if self._as_found and await depth_of(self._connection, name):
            return
        try:
            await self._connection.ask(
                lambda c: c.declare_queue(name, durable=True, arguments=arguments)
            )
        except Refused as refusal:
            if refusal.code != "PRECONDITION_FAILED":
                raise
            raise ConfigurationError(
                f"the queue {name} exists with other arguments ({refusal}); choose another "
                "--queue, or pass --queues-as-found to use it as it is"
            ) from None

    async def _route(self) -> None:
        """A command's name picks its category. The rest go to the main queue or a partition."""
        layout, name = self._layout, self._layout.queue

        async def route(channel: AbstractChannel) -> None:
            rest = await channel.declare_exchange(self._rest, "fanout", durable=True)
            arguments: dict[str, Any] = {"alternate-exchange": self._rest}
            front = await channel.declare_exchange(
                name, "direct", durable=True, arguments=arguments
            )
            for command, category in layout.categories.items():
                await (await channel.get_queue(layout.category(category))).bind(front, command)
            main = await channel.get_queue(name)
            if not layout.partitions:
                await main.bind(rest, "")
                return
            ring = await self._declare_ring(channel)
            for index in range(layout.partitions):
                await (await channel.get_queue(layout.partition(index))).bind(ring, "1")
            await main.unbind(rest, "")
            await ring.bind(rest, "")

        await self._optional(route, f"the exchange {name}")

    def _declare_ring(self, channel: AbstractChannel) -> Awaitable[Any]:
        arguments: dict[str, Any] = {"hash-header": SUBJECT}
        return channel.declare_exchange(
            self._hash, "x-consistent-hash", durable=True, arguments=arguments
        )

    async def _check_plugin(self) -> None:
        try:
            await self._connection.ask(self._declare_ring)
        except (Refused, BrokerUnavailable) as error:
            if "exchange type" not in str(error):
                raise
            raise ConfigurationError(
                "--partitions needs a plugin that this broker lacks; on it, run "
                "`rabbitmq-plugins enable rabbitmq_consistent_hash_exchange`"
            ) from None

    async def _optional(
        self, request: Callable[[AbstractChannel], Awaitable[object]], what: str
    ) -> None:
        try:
            await self._connection.ask(request)
        except Refused as refusal:
            if self._as_found:
                log.warning("topology.left_as_found", what=what, cause=refusal)
            elif refusal.code == "PRECONDITION_FAILED":
                raise ConfigurationError(
                    f"{what} exists in another form ({refusal}); choose another --queue, or pass "
                    "--queues-as-found"
                ) from None
            else:
                raise

    async def _agree_on(self, what: str, value: str, take_over: bool) -> None:
        """The value is an argument of an exchange, so the broker refuses any other, atomically.

        The exchange is bound to the main queue, and goes when that does.
        """
        name = f"{self._layout.queue}.{what}"

        async def mark(channel: AbstractChannel) -> None:
            arguments: dict[str, Any] = {"alternate-exchange": f"{name}.{value}"}
            marker = await channel.declare_exchange(
                name, "direct", durable=True, auto_delete=True, internal=True, arguments=arguments
            )
            await (await channel.get_queue(self._layout.queue)).bind(marker, "")

        try:
            await self._connection.ask(mark)
        except Refused as refusal:
            if refusal.code == "PRECONDITION_FAILED":
                if not take_over:
                    raise self._disagreement(what, value, str(refusal)) from None
                await self._clear(name, what)
            await self._optional(mark, f"the check that workers agree on their {what}")

    def _disagreement(self, what: str, ours: str, refusal: str) -> ConfigurationError:
        queue = self._layout.queue
        if what == "store":
            return ConfigurationError(
                f"the queue {queue} belongs to another store, and two would split its history; "
                "give every worker the same --store, or if the old store is gone for good, start "
                "once with --take-over"
            )
        theirs = re.search(r"current is '.*\.(\d+)'", refusal)
        return ConfigurationError(
            f"the queue {queue} has {theirs[1] if theirs else 'another number of'} partitions, not "
            f"{ours}; pass the same --partitions, or to change it let the queues run empty, stop "
            "all workers and start one with --take-over"
        )

    async def _clear(self, marker: str, what: str) -> None:
        connection, layout = self._connection, self._layout
        partitions = await partition_depths(connection, layout)
        main = await depth_of(connection, layout.queue)
        if any(depth and depth.consumers for depth in (main, *partitions)):
            raise ConfigurationError(
                f"workers still consume {layout.queue}; stop them before --take-over"
            )
        if what == "partitions":
            if waiting := sum(depth.messages for depth in partitions):
                raise ConfigurationError(
                    f"{waiting} commands still wait in the partitions of {layout.queue}; let a "
                    "worker with the old --partitions finish them first"
                )
            with suppress(Refused):
                await connection.ask(lambda channel: channel.exchange_delete(self._hash))
        await connection.ask(lambda channel: channel.exchange_delete(marker))
