"""The three ways in which a group's events are consumed: singly, in a transaction, or in bulk."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from worker.binding.groups import Group
from worker.domain.errors import NonTransientException
from worker.domain.records import EventRow
from worker.router.engine import Engine
from worker.router.runner import HandlerTimeout
from worker.stores.contract import ProjectionTransaction, StoreUnavailable
from worker.subscriptions.checkpoint import Checkpoint
from worker.subscriptions.dispatch import Dispatcher
from worker.subscriptions.ownership import CheckpointMoved, Ownership
from worker.subscriptions.unawaited import Calls, WatchedTransaction
from worker.subscriptions.window import Delivery

Publish = Callable[[Sequence[EventRow]], Awaitable[tuple[int, Exception | None]]]
"""Says how many of the events it has passed on without a gap, and why no more."""

CheckpointAfter = Callable[[int], Checkpoint]
"""The checkpoint as it will be once all events up to this id are finished."""

_BATCH_SECONDS = 0.05
# While a projection holds SQLite's one write lock, no command can commit.
_SINGLE_WRITER_TIMEOUT = 2.0


class Consumed(NamedTuple):
    finished: int
    """How many of the deliveries, from the first."""
    error: Exception | None = None
    """What the next one failed with."""


class EventConsumer(ABC):
    max_batch = 1
    runs_user_code = True

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher

    def has_unknown_types(self, rows: Sequence[EventRow]) -> bool:
        return self.runs_user_code and not all(map(self.dispatcher.knows, {r.type for r in rows}))

    def delivery_of(self, row: EventRow, domains: Sequence[str]) -> Delivery | None:
        return self.dispatcher.delivery_of(row, domains)

    async def set_up(self, ownership: Ownership) -> None:
        async with ownership.saving:
            await ownership.save(_set_up(ownership.checkpoint))

    @abstractmethod
    async def consume(
        self, batch: list[Delivery], ownership: Ownership, after: CheckpointAfter
    ) -> Consumed:
        """The deliveries share one key. Raises StoreUnavailable or CheckpointMoved."""


class Handlers(EventConsumer):
    async def consume(
        self, batch: list[Delivery], ownership: Ownership, after: CheckpointAfter
    ) -> Consumed:
        try:
            await self.dispatcher.handle(batch[0], ownership.epoch)
        except StoreUnavailable:
            raise
        except Exception as error:
            return Consumed(0, error)
        return Consumed(1)


class Relay(EventConsumer):
    """Passes on every event as it is stored, without decoding it."""

    max_batch = 500
    runs_user_code = False

    def __init__(self, dispatcher: Dispatcher, publish: Publish) -> None:
        super().__init__(dispatcher)
        self._publish = publish

    def delivery_of(self, row: EventRow, domains: Sequence[str]) -> Delivery | None:
        return Delivery(row, "")

    async def consume(
        self, batch: list[Delivery], ownership: Ownership, after: CheckpointAfter
    ) -> Consumed:
        return Consumed(*await self._publish([each.row for each in batch]))


class Projection(EventConsumer):
    """Commits what the handlers write together with the checkpoint, so no event counts twice."""

    max_batch = 500

    def __init__(self, dispatcher: Dispatcher, group: Group, engine: Engine) -> None:
        super().__init__(dispatcher)
        self._group, self._store = group, engine.store
        self._timeout = dispatcher.timeout
        if self._store.single_writer:
            self._timeout = min(self._timeout, _SINGLE_WRITER_TIMEOUT)
        self._limit = self.max_batch
        """It shrinks after a failure that no single event is known to have caused."""

    async def set_up(self, ownership: Ownership) -> None:
        async def run(transaction: ProjectionTransaction) -> None:
            await transaction.set_up(self._group.setup)

        await self._transact(ownership, run, lambda: (_set_up(ownership.checkpoint), None))

    async def consume(
        self, batch: list[Delivery], ownership: Ownership, after: CheckpointAfter
    ) -> Consumed:
        if ownership.checkpoint.progress.has_finished(batch[0].row.id):
            return Consumed(1)  # Its commit worked, and only leaving the transaction failed.
        batch, handled, is_to_blame = batch[: self._limit], 0, False

        async def handle_all(
            transaction: ProjectionTransaction, watched: WatchedTransaction
        ) -> None:
            nonlocal handled, is_to_blame
            deadline = time.monotonic() + _BATCH_SECONDS
            for delivery in batch:
                is_to_blame = True
                await self.dispatcher.handle(delivery, ownership.epoch, watched)
                handled, is_to_blame = handled + 1, False
                if time.monotonic() > deadline:
                    break
            await transaction.flush()

        async def run(transaction: ProjectionTransaction) -> None:
            nonlocal is_to_blame
            watched = WatchedTransaction(transaction)
            try:
                task = asyncio.create_task(handle_all(transaction, watched))
                await self._bound_each_handler(task, watched.calls)
            finally:
                is_to_blame &= not transaction.deferred_has_failed

        def checkpoint() -> tuple[Checkpoint, int]:
            last = batch[handled - 1].row.id
            return after(last), last

        try:
            await self._transact(ownership, run, checkpoint)
        except (StoreUnavailable, CheckpointMoved):
            raise
        except Exception as error:
            # All was rolled back. A failure counts against an event only if it is surely its own.
            if len(batch) == 1 or (is_to_blame and handled == 0):
                return Consumed(0, error)
            if is_to_blame:
                before = await self.consume(batch[:handled], ownership, after)
                return Consumed(handled, error) if before == (handled, None) else before
            self._limit = max(handled // 2, 1)
            return Consumed(0)
        self._limit = min(2 * self._limit, self.max_batch)
        return Consumed(handled)

    async def _bound_each_handler(self, task: asyncio.Task[None], calls: Calls) -> None:
        """One task runs all handlers, for speed, but each of them has the whole timeout."""
        try:
            while not task.done():
                if (left := calls.checked_at + self._timeout - time.monotonic()) <= 0:
                    raise HandlerTimeout(self._timeout)
                await asyncio.wait([task], timeout=left)
        finally:
            task.cancel()
        if task.cancelled():
            raise NonTransientException("the handler raised CancelledError")
        task.result()

    async def _transact(
        self,
        ownership: Ownership,
        run: Callable[[ProjectionTransaction], Awaitable[None]],
        checkpoint: Callable[[], tuple[Checkpoint, int | None]],
    ) -> None:
        if self._store.single_writer:
            # A renewal, or a read that is queued behind any write, would wait for this very
            # transaction. So both are out of the way before it begins.
            async with ownership.saving:
                await ownership.look_for_rewind()
                async with self._store.transaction() as transaction:
                    await run(transaction)
                    await ownership.commit(transaction, *checkpoint())
        else:
            async with self._store.transaction() as transaction:
                await run(transaction)
                async with ownership.saving:
                    await ownership.look_for_rewind()
                    await ownership.commit(transaction, *checkpoint())


def _set_up(checkpoint: Checkpoint) -> Checkpoint:
    return replace(checkpoint, progress=checkpoint.progress._replace(is_set_up=True), obstacle=None)
