"""Shares the partitions among the workers, with nothing to run but the broker.

Each worker holds the lowest free seat, an exclusive queue that goes with its connection. With W
workers, seat s takes every partition p where p % W == s. Single active consumers keep the order
while two workers briefly disagree.
"""

from itertools import count

from worker.amqp.connection import Connection, Refused
from worker.amqp.layout import Layout
from worker.amqp.topology import depth_of


class Seat:
    def __init__(self, connection: Connection, layout: Layout) -> None:
        self._connection = connection
        self._layout = layout
        self._number: int | None = None

    async def take(self) -> None:
        channel = await self._connection.channel()
        await channel.consume(self._layout.workers, lambda _: None, prefetch=None)
        for number in count():
            if await self._move_to(number):
                return

    async def queues(self) -> set[str]:
        """This worker's share, as of now."""
        assert self._number is not None
        layout = self._layout
        depth = await depth_of(self._connection, layout.workers)
        workers = max(depth.consumers if depth else 1, 1)
        if self._number >= workers:
            for number in range(workers):
                if await self._move_to(number):
                    break
        share = {
            layout.partition(p) for p in range(layout.partitions) if p % workers == self._number
        }
        # One worker passes on what was sent straight to the main queue, and so keeps its order.
        return share | {layout.queue} if self._number == 0 else share

    async def _move_to(self, number: int) -> bool:
        name = self._layout.seat(number)
        try:
            await self._connection.ask(lambda channel: channel.declare_queue(name, exclusive=True))
        except Refused as refusal:
            if refusal.code != "RESOURCE_LOCKED":
                raise
            return False
        if self._number is not None:
            left = self._layout.seat(self._number)
            await self._connection.ask(lambda channel: channel.queue_delete(left))
        self._number = number
        return True
