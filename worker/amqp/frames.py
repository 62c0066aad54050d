"""The one place that reaches below aio-pika.

aio-pika keeps the handshake, channels, declarations and consumers. The frames of deliveries,
publishes, confirms and acks pass it by, a batch for each read or write of the socket. That makes
them several times cheaper, and keeps undecodable properties from closing the connection.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from struct import Struct
from typing import Any

from aiormq.connection import TransportFactory
from yarl import URL

from worker.amqp.properties import Properties, decode_properties, short_string
from worker.domain.errors import TransientException

_FRAME, _METHOD_ID, _TAG = Struct(">BHI"), Struct(">HH"), Struct(">QB")
_CONTENT, _SETTLE = Struct(">HHQ"), Struct(">HHQB")
_METHOD, _HEADER, _BODY, _HEARTBEAT = 1, 2, 3, 8
_CONNECTION_CLOSE, _BLOCKED, _UNBLOCKED, _CHANNEL_CLOSE = (10, 50), (10, 60), (10, 61), (20, 40)
_CANCEL, _PUBLISH, _RETURN, _DELIVER = (60, 30), (60, 40), (60, 50), (60, 60)
_ACK, _REJECT, _NACK = (60, 80), (60, 90), (60, 120)
_CONFIRM_SECONDS = 30


class BrokerUnavailable(TransientException):
    """The connection failed, or was never made."""


class Confirm(Enum):
    ROUTED = "routed"
    UNROUTABLE = "no queue took it"
    REFUSED = "the queue refused it"
    UNKNOWN = "the connection ended first"


@dataclass(slots=True)
class Delivery:
    tag: int
    redelivered: bool
    properties: Properties
    properties_size: int
    body: bytes


@dataclass(slots=True)
class _Publish:
    content: tuple[bytes, str | None, bytes]
    confirm: asyncio.Future[Confirm]
    tick: int
    returned: bool = False


def _frame(kind: int, channel: int, payload: bytes) -> bytes:
    return b"%b%b\xce" % (_FRAME.pack(kind, channel, len(payload)), payload)


@lru_cache(maxsize=1024)
def _route(exchange: str, key: str) -> bytes:
    return short_string(exchange) + short_string(key)


class FastChannel:
    """The messages of one aio-pika channel."""

    def __init__(self, tap: "Tap", number: int) -> None:
        self.on_delivery: Callable[[Delivery], object] = lambda _: None
        self.open = True
        self._tap, self._number = tap, number
        self._published = 0
        self._unconfirmed: OrderedDict[int, _Publish] = OrderedDict()
        self._unsettled: OrderedDict[int, None] = OrderedDict()
        self._acks: list[int] = []
        self._method = self._header = b""
        self._body: list[bytes] = []
        self._missing = 0
        tap.channels[number] = self

    def publish(
        self,
        exchange: str,
        key: str,
        id: str | None,
        properties: bytes,
        body: bytes,
        mandatory: bool,
    ) -> asyncio.Future[Confirm]:
        confirm: asyncio.Future[Confirm] = self._tap.loop.create_future()
        if not self.open:
            confirm.set_result(Confirm.UNKNOWN)
            return confirm
        number, route, step = self._number, _route(exchange, key), self._tap.frame_max - 8
        method = b"%b\0\0%b%c" % (_METHOD_ID.pack(*_PUBLISH), route, mandatory)
        self._tap.send(
            _frame(_METHOD, number, method),
            _frame(_HEADER, number, _CONTENT.pack(60, 0, len(body)) + properties),
            *[_frame(_BODY, number, body[at : at + step]) for at in range(0, len(body), step)],
        )
        self._published += 1
        self._unconfirmed[self._published] = _Publish((route, id, body), confirm, self._tap.ticks)
        return confirm

    def ack(self, delivery: Delivery) -> None:
        if self.open:
            del self._unsettled[delivery.tag]
            self._acks.append(delivery.tag)
            self._tap.send()

    def reject(self, delivery: Delivery) -> None:
        """Leave it to the broker's own dead-lettering."""
        if self.open:
            del self._unsettled[delivery.tag]
            self._tap.send(self._settle(_REJECT, delivery.tag, False))

    def ack_frames(self) -> list[bytes]:
        """One ack for all that precede every unsettled delivery, and one each for the rest."""
        acks, self._acks = self._acks, []
        oldest = next(iter(self._unsettled), float("inf"))
        frames = [self._settle(_ACK, tag, False) for tag in acks if tag > oldest]
        if covered := [tag for tag in acks if tag < oldest]:
            frames.append(self._settle(_ACK, max(covered), True))
        return frames

    def _settle(self, method: tuple[int, int], tag: int, flag: bool) -> bytes:
        return _frame(_METHOD, self._number, _SETTLE.pack(*method, tag, flag))

    @property
    def waiting_since(self) -> int | None:
        return next((publish.tick for publish in self._unconfirmed.values()), None)

    def end(self) -> None:
        """From now on acks are dropped: their tags would mean nothing, or another message."""
        self.open, self._acks = False, []
        while self._unconfirmed:
            self._resolve(self._unconfirmed.popitem()[1], Confirm.UNKNOWN)

    def receive(self, kind: int, payload: bytes) -> bool:
        """False if the frame is for aio-pika."""
        if kind == _METHOD:
            method = _METHOD_ID.unpack_from(payload)
            if method in (_ACK, _NACK):
                self._confirm(*_TAG.unpack_from(payload, 4), refused=method == _NACK)
                return True
            self._method = payload
            return method in (_DELIVER, _RETURN)
        if kind == _HEADER:
            self._missing, self._header = _CONTENT.unpack_from(payload)[2], payload[12:]
        else:
            self._body.append(payload)
            self._missing -= len(payload)
        if not self._missing:
            body, self._body = b"".join(self._body), []
            self._complete(self._method, decode_properties(self._header), body)
        return True

    def _complete(self, method: bytes, properties: Properties, body: bytes) -> None:
        if _METHOD_ID.unpack_from(method) == _RETURN:
            # A return names no publish. Identical ones are all taken for returned, which is safe.
            content = method[7 + method[6] :], properties.message_id, body
            for publish in self._unconfirmed.values():
                publish.returned |= publish.content == content
        elif self.open:
            tag, redelivered = _TAG.unpack_from(method, 5 + method[4])
            self._unsettled[tag] = None
            self.on_delivery(Delivery(tag, bool(redelivered), properties, len(self._header), body))

    def forget(self, delivery: Delivery) -> None:
        """For a consumer without acknowledgements."""
        del self._unsettled[delivery.tag]

    def _confirm(self, tag: int, flags: int, *, refused: bool) -> None:
        pending, confirmed = self._unconfirmed, []
        while flags & 1 and pending and next(iter(pending)) < tag:
            confirmed.append(pending.popitem(last=False)[1])
        if tag in pending:
            confirmed.append(pending.pop(tag))
        for publish in confirmed:
            routed = Confirm.UNROUTABLE if publish.returned else Confirm.ROUTED
            self._resolve(publish, Confirm.REFUSED if refused else routed)

    @staticmethod
    def _resolve(publish: _Publish, confirm: Confirm) -> None:
        if not publish.confirm.done():
            publish.confirm.set_result(confirm)


class Tap(asyncio.StreamReaderProtocol, TransportFactory):
    """Sits between a socket and aio-pika. `lost` gets the reason once the connection is useless."""

    def __init__(self, heartbeat: int) -> None:
        self.loop = asyncio.get_running_loop()
        self._reader = asyncio.StreamReader()
        super().__init__(self._reader)
        self.channels: dict[int, FastChannel] = {}
        self.lost: asyncio.Future[str] = self.loop.create_future()
        self.blocked = False
        self.frame_max = 131_072
        # Time is counted in ticks of the loop, so that a stall here is not blamed on the broker.
        self.ticks = self._heard_at = self._unblocked_at = 0
        self._heartbeat = heartbeat
        self._socket: asyncio.Transport | None = None
        self._unread = bytearray()
        self._unsent: list[bytes] | None = None

    async def create(
        self, url: URL, **options: Any
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        assert url.host and url.port
        tls = await options["ssl_context_provider"].get_context() if url.scheme == "amqps" else None
        self._socket, _ = await self.loop.create_connection(
            lambda: self, url.host, url.port, ssl=tls
        )
        return self._reader, asyncio.StreamWriter(self._socket, self, self._reader, self.loop)

    def data_received(self, data: bytes) -> None:
        self._heard_at = self.ticks
        unread, at = self._unread, 0
        unread += data
        while len(unread) - at >= 8:
            kind, number, size = _FRAME.unpack_from(unread, at)
            if kind not in (_METHOD, _HEADER, _BODY, _HEARTBEAT):
                self.abort("the server does not speak AMQP 0-9-1")
                return
            if (end := at + size + 8) > len(unread):
                break
            payload, channel = bytes(unread[at + 7 : end - 1]), self.channels.get(number)
            if channel is None or not channel.receive(kind, payload):
                if kind == _METHOD:
                    self._notice(payload, channel)
                super().data_received(bytes(unread[at:end]))
            at = end
        del unread[:at]

    def _notice(self, payload: bytes, channel: FastChannel | None) -> None:
        method, in_use = _METHOD_ID.unpack_from(payload), channel and channel.open
        if method in (_BLOCKED, _UNBLOCKED):
            self.blocked, self._unblocked_at = method == _BLOCKED, self.ticks
        elif method == _CONNECTION_CLOSE or (method == _CHANNEL_CLOSE and in_use):
            self._lose(payload[7 : 7 + payload[6]].decode(errors="replace"))
        elif method == _CANCEL and in_use:
            self._lose("the broker cancelled the consumer; was its queue deleted?")

    def send(self, *frames: bytes) -> None:
        """Written, with the acks, once the loop has run all that is ready."""
        if self._unsent is None:
            self._unsent = []
            self.loop.call_soon(self.flush)
        self._unsent += frames

    def flush(self) -> None:
        frames, self._unsent = self._unsent or [], None
        for channel in self.channels.values():
            frames += channel.ack_frames()
        if frames and self._socket and not self.lost.done() and not self._socket.is_closing():
            self._socket.write(b"".join(frames))

    def tick(self) -> None:
        """Call once the connection is open. It goes on by itself, each second."""
        if self.lost.done():
            return
        self.ticks += 1
        waits = [channel.waiting_since for channel in self.channels.values()]
        oldest = max(
            min((w for w in waits if w is not None), default=self.ticks), self._unblocked_at
        )
        if self._heartbeat and self.ticks - self._heard_at > 2 * self._heartbeat:
            self.abort("the broker has gone silent")
        elif not self.blocked and self.ticks - oldest > _CONFIRM_SECONDS:
            self.abort(f"a publish was not confirmed within {_CONFIRM_SECONDS} s")
        else:
            # A busy broker sends no heartbeats, and aio-pika sees none of its other frames.
            super().data_received(_frame(_HEARTBEAT, 0, b""))
            self.loop.call_later(1, self.tick)

    def abort(self, reason: str) -> None:
        self._lose(reason)
        if self._socket:
            self._socket.abort()

    def eof_received(self) -> bool | None:
        self._lose("the broker closed the connection")
        return super().eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lose(str(exc or "the connection was closed"))
        super().connection_lost(exc)

    def _lose(self, reason: str) -> None:
        if not self.lost.done():
            self.lost.set_result(reason)
        for channel in self.channels.values():
            channel.end()
