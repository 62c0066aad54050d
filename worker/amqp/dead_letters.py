"""Reads, redrives and purges a dead-letter queue."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from worker.amqp.connection import Channel, Connection
from worker.amqp.copies import CAUSE, DELIVERY_COUNT, copy_of
from worker.amqp.frames import BrokerUnavailable, Confirm, Delivery
from worker.amqp.layout import Layout
from worker.amqp.topology import depth_of
from worker.amqp.wire import CODE
from worker.domain.errors import ConfigurationError

_FIELDS = (
    "id",
    "command",
    "subject",
    "status",
    "code",
    "message",
    "attempts",
    "worker",
    "queue",
    "time",
    "traceback",
)
_WINDOW = 500
_IDLE_SECONDS = 3
# Each look raises a letter's delivery count, and a policy may limit that. A copy starts afresh.
_RENEW_AFTER = 2


@dataclass(frozen=True)
class Letter:
    delivery: Delivery
    cause: dict[str, Any]

    @classmethod
    def of(cls, delivery: Delivery) -> Self:
        properties = delivery.properties
        cause = {name: properties.headers.get(CAUSE + name) for name in _FIELDS}
        cause = {k: v if v != "" and isinstance(v, str | int) else None for k, v in cause.items()}
        cause["id"] = cause["id"] or properties.message_id
        cause["command"] = cause["command"] or properties.type
        if cause["code"] is None:
            reason = properties.headers.get("x-first-death-reason", "unknown")
            cause |= {"code": "broker", "message": f"not put here by a worker (reason: {reason})"}
        return cls(delivery, cause)

    @property
    def time(self) -> datetime | None:
        with suppress(ValueError, TypeError):
            return datetime.fromisoformat(self.cause["time"]).astimezone()
        return None


class DeadLetters:
    """Passes once over the letters that are there at the start. Use with `async with`.

    Each is held, unacked, until the pass ends, so nothing is lost if this process is killed.
    """

    total: int

    def __init__(self, connection: Connection, layout: Layout) -> None:
        self._connection = connection
        self._layout = layout
        self._arrivals: asyncio.Queue[Delivery] = asyncio.Queue()
        self._moving: list[tuple[Delivery, asyncio.Future[Confirm]]] = []
        self._credit = 0

    async def __aenter__(self) -> Self:
        depth = await depth_of(self._connection, self._layout.dead)
        if depth is None:
            raise ConfigurationError(
                f"the broker has no queue {self._layout.dead}; give --queue the main queue's name"
            )
        if depth.consumers:
            raise ConfigurationError(
                f"something else is reading {self._layout.dead} and may hide letters; wait for it"
            )
        self.total = depth.messages
        self._channel: Channel = await self._connection.channel()
        return self

    async def __aexit__(self, failure: object, *_: object) -> None:
        if failure is None:
            await self._confirm()
            await self._channel.close()

    async def __aiter__(self) -> AsyncIterator[Letter]:
        for remaining in range(self.total, 0, -1):
            if len(self._moving) >= _WINDOW // 2 or (self._moving and self._arrivals.empty()):
                await self._confirm()
            if not self._credit:
                # Held letters use up a consumer's prefetch, so the next ones need another.
                self._credit = min(_WINDOW, remaining)
                await self._channel.consume(
                    self._layout.dead, self._arrivals.put_nowait, prefetch=self._credit
                )
            try:
                delivery = await asyncio.wait_for(self._arrivals.get(), _IDLE_SECONDS)
            except TimeoutError:
                if self._connection.tap.lost.done():
                    raise BrokerUnavailable(self._connection.tap.lost.result()) from None
                return
            self._credit -= 1
            yield Letter.of(delivery)

    def keep(self, letter: Letter) -> None:
        count = letter.delivery.properties.headers.get(DELIVERY_COUNT)
        if isinstance(count, int) and count >= _RENEW_AFTER and not self._connection.tap.blocked:
            self._move(letter, self._layout.dead, {})

    def redrive(self, letter: Letter) -> None:
        self._move(letter, self._layout.queue, {CODE: letter.cause["code"]})

    def purge(self, letter: Letter) -> None:
        self._remove(letter.delivery)

    def _move(self, letter: Letter, queue: str, headers: dict[str, Any]) -> None:
        delivery = letter.delivery
        copy = copy_of(delivery.properties, self._channel, headers)
        self._moving.append((delivery, self._channel.publish("", queue, copy, delivery.body)))

    async def _confirm(self) -> None:
        moving, self._moving = self._moving, []
        for delivery, confirm in moving:
            if (answer := await confirm) is not Confirm.ROUTED:
                raise BrokerUnavailable(
                    f"a letter could not be moved ({answer.value}); it is still there"
                )
            self._remove(delivery)

    def _remove(self, delivery: Delivery) -> None:
        self._channel.ack(delivery)
        self._credit += 1
