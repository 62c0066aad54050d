"""Finds the message that keeps killing workers, among the healthy ones prefetched beside it.

They all share its rising delivery count. So a message that was delivered too often is a suspect: it
runs alone, with a note in the store that is removed afterwards. A note stays only if the process
died. Nothing else was running then, so the notes count this message's own crashes.
"""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from hashlib import blake2b

from worker.amqp.republishing import DELIVERY_COUNT
from worker.amqp.transport.fast_channel import Delivery
from worker.amqp.wire import IDEMPOTENCY_KEY
from worker.router.store_access import StoreAccess
from worker.stores.contract import StoreUnavailable

MAX_CRASHES = 3

_SUSPECT_AFTER = 2


def is_suspect(delivery: Delivery) -> bool:
    # A classic queue, used as found, says only whether a message was delivered before.
    count = delivery.properties.headers.get(DELIVERY_COUNT)
    return delivery.redelivered and (not isinstance(count, int) or count >= _SUSPECT_AFTER)


class PoisonDetector:
    """Keeps suspects apart from all other commands of a worker, whatever their queues."""

    def __init__(self, store_access: StoreAccess, suspect_lock: asyncio.Lock) -> None:
        self.suspects = 0
        """How many run or wait to run. While there are any, others must `wait_for_suspects`."""
        self._store_access = store_access
        self._exclusive = suspect_lock
        self._running = 0
        self._none_running = asyncio.Event()

    async def wait_for_suspects(self) -> None:
        """Returns after those that came earlier. Start the command before the next await."""
        async with self._exclusive:
            pass

    def command_started(self) -> None:
        self._running += 1

    def command_ended(self) -> None:
        self._running -= 1
        if not self._running:
            self._none_running.set()

    @asynccontextmanager
    async def alone(self, delivery: Delivery) -> AsyncIterator[int]:
        """Run with nothing beside it. Yields how many processes have died doing so."""
        self.suspects += 1
        try:
            async with self._exclusive:
                while self._running:
                    self._none_running.clear()
                    await self._none_running.wait()
                key = _key(delivery)
                try:
                    yield await self._store_access.through_outages(partial(self._leave_note, key))
                finally:
                    with suppress(StoreUnavailable, TimeoutError):
                        await asyncio.wait_for(self._store_access.store.put(key, None), 2)
        finally:
            self.suspects -= 1

    async def _leave_note(self, key: str) -> int:
        store = self._store_access.store
        # A note of our own is left from an outage: this process did not die.
        dead = set(json.loads((await store.document(key)).data or "[]")) - {store.writer}
        await store.put(key, json.dumps([*dead, store.writer]))
        return len(dead)


def _key(delivery: Delivery) -> str:
    properties = delivery.properties
    names = ascii((properties.headers.get(IDEMPOTENCY_KEY), properties.message_id, properties.type))
    digest = blake2b(names.encode(), digest_size=16)
    digest.update(delivery.body)
    return f"strikes:{digest.hexdigest()}"
