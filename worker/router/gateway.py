"""The engine's way to its store: batched, and patient when the store is down."""

import asyncio
from collections.abc import Sequence

from worker.ops.logs import get_logger
from worker.ops.metrics import Metrics
from worker.router.batcher import Batcher
from worker.stores.contract import Appended, Chain, Found, Lookup, Receipt, Store, StoreUnavailable

log = get_logger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


class Gateway:
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self.store = store
        self.read = Batcher(self._read, together=store.batches)
        self.append = Batcher(self._append, together=store.batches)
        self.available = True
        self._metrics = metrics
        self._next_append: asyncio.Future[None] | None = None
        self._pause_seconds = _FIRST_PAUSE
        self._pause: asyncio.Task[None] | None = None

    async def _read(self, lookups: Sequence[Lookup]) -> list[Found]:
        merged = Lookup()
        for lookup in lookups:
            merged.scans += lookup.scans
            merged.receipts += lookup.receipts
            merged.documents += lookup.documents
            merged.turns += lookup.turns
        return [await self.store.read(merged)] * len(lookups)

    async def _append(self, chains: Sequence[Chain]) -> list[Appended]:
        appended = await self.store.append(chains)
        self._metrics.batch_size.observe(sum(len(each.first_events) for each in appended))
        self.recovered()
        if self._next_append:
            self._next_append.set_result(None)
            self._next_append = None
        return appended

    async def receipt(self, id: str) -> Receipt | None:
        """However long the store takes to come back."""
        while True:
            try:
                return (await self.read(Lookup(receipts=[id]))).receipts.get(id)
            except StoreUnavailable as outage:
                await self.sit_out(outage)

    def next_append(self) -> asyncio.Future[None]:
        """Lets followers hear of this process's commits without polling."""
        self._next_append = self._next_append or asyncio.get_running_loop().create_future()
        return self._next_append

    def recovered(self) -> None:
        if not self.available:
            log.info("store.recovered")
        self.available, self._pause_seconds = True, _FIRST_PAUSE

    async def sit_out(self, outage: StoreUnavailable) -> None:
        """One pause for all who met the outage, so that they try again as one batch."""
        self.available = False
        if self._pause is None or self._pause.done():
            log.warning("store.unavailable", cause=outage, retry_in=self._pause_seconds)
            self._pause = asyncio.create_task(asyncio.sleep(self._pause_seconds))
            self._pause_seconds = min(2 * self._pause_seconds, _LONGEST_PAUSE)
        await asyncio.shield(self._pause)

    async def close(self) -> None:
        if self._pause:
            self._pause.cancel()
        await self.read.close()
        await self.append.close()
        await self.store.close()
