"""The store's time. Workers' own clocks may disagree, so no due time rests on them."""

import asyncio
import time

from worker.stores.contract import Store

_TRUSTED_SECONDS = 5
# Reading two clocks one after the other makes their difference vary by less than this.
_JITTER_SECONDS = 0.001


class StoreClock:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._offset = self._own_offset = 0.0
        self._asked_at = float("-inf")
        self._asking: asyncio.Future[float] | None = None

    async def read(self) -> float:
        """Asks the store, so the answer is never ahead of it. Raises StoreUnavailable."""
        asked_at, own_time = time.monotonic(), time.time()
        now = await self._store.now()
        self._asked_at = asked_at
        self._offset, self._own_offset = now - asked_at, own_time - asked_at
        return now

    async def now(self) -> float:
        """Mostly without asking. It may be a round trip ahead, so no delay comes out too short."""
        if not self._store.has_own_clock:
            return await self._store.now()
        if not self._is_trusted():
            if self._asking is None or self._asking.done():
                self._asking = asyncio.ensure_future(self.read())
            await asyncio.shield(self._asking)
        return time.monotonic() + self._offset

    def _is_trusted(self) -> bool:
        # The monotonic clock stands still while a machine is suspended, but its wall clock jumps.
        now = time.monotonic()
        has_jumped = abs(time.time() - now - self._own_offset) > _JITTER_SECONDS
        return not has_jumped and now - self._asked_at <= _TRUSTED_SECONDS
