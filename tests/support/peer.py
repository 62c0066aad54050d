"""A publisher that is not ours: plain pika, and nothing of the worker's."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

import pika
from pika.exceptions import AMQPError, ChannelClosedByBroker

from tests.support.waiting import until


class Message(NamedTuple):
    properties: Any
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    def cause(self, name):
        return self.properties.headers[f"x-cqrs-{name}"]


def connect(url):
    parameters = pika.URLParameters(url)
    parameters.heartbeat = 0
    return pika.BlockingConnection(parameters)


def remove_layout(url, queue, delays=(), categories=(), partitions=0):
    sources = [queue, *(f"{queue}.category.{name}" for name in categories)]
    waiting = [f"{each}.retry.{round(float(d) * 1000)}" for each in sources for d in delays]
    others = ["dead", "workers", "replies", *(f"partition.{n}" for n in range(partitions))]
    with connect(url) as connection:
        channel = connection.channel()
        for name in (*waiting, *sources, *(f"{queue}.{other}" for other in others)):
            channel.queue_delete(name)
        for suffix in ("", ".rest", ".hash", ".events"):
            channel.exchange_delete(queue + suffix)


class Peer:
    def __init__(self, url, queue):
        self.url, self.queue, self.reply_to = url, queue, f"{queue}.replies"
        self.dead = f"{queue}.dead"
        self._connection = self._channel = None

    @property
    def channel(self):
        if not (self._connection and self._connection.is_open):
            self._connection, self._channel = connect(self.url), None
        if not (self._channel and self._channel.is_open):
            self._channel = self._connection.channel()
            self._channel.confirm_delivery()
            self._channel.queue_declare(self.reply_to, durable=True)
        return self._channel

    def close(self):
        with suppress(AMQPError):
            if self._connection:
                self._connection.close()
        self._connection = None

    def publish(self, type, body, *, exchange="", key=None, **properties):
        properties = {"type": type, "reply_to": self.reply_to, "delivery_mode": 2, **properties}
        self.channel.basic_publish(
            exchange,
            self.queue if key is None else key,
            body if isinstance(body, bytes) else json.dumps(body),
            pika.BasicProperties(**properties),
            mandatory=True,
        )

    def get(self, queue):
        method, properties, body = self.channel.basic_get(queue, auto_ack=True)
        return method and Message(properties, body)

    def take(self, queue):
        return until(lambda: self.get(queue), f"for a message in {queue}")

    def reply(self):
        return self.take(self.reply_to).json

    def call(self, type, body, **properties):
        self.publish(type, body, **properties)
        return self.reply()

    def look(self, queue=None):
        """None if there is no such queue."""
        with suppress(ChannelClosedByBroker):
            return self.channel.queue_declare(queue or self.queue, passive=True).method
        return None

    def depth(self, queue=None):
        return self.look(queue).message_count

    def consumers(self, queue=None):
        found = self.look(queue)
        return found.consumer_count if found else 0
