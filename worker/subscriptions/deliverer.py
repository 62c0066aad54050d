"""Delivers a window's events, up to `concurrency` keys at once, and retries or parks failures."""

import asyncio
import time
from collections.abc import Callable, Sequence

from worker.binding.groups import Group
from worker.domain.errors import NonTransientException, Poison
from worker.logs import get_logger
from worker.router.engine import Engine
from worker.stores.contract import StoreRewound, StoreUnavailable
from worker.subscriptions.checkpoint import Failure
from worker.subscriptions.consumers import Consumed, EventConsumer
from worker.subscriptions.crash_notes import CrashDetector
from worker.subscriptions.observer import Observer, cause_of
from worker.subscriptions.ownership import CheckpointMoved, Ownership
from worker.subscriptions.parked import MAX_PARKED, ParkedEvent
from worker.subscriptions.saver import Saver
from worker.subscriptions.window import Delivery, Window

log = get_logger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
# Plain handlers never wait, so a task gives commands and heartbeats a turn this often.
_YIELD_SECONDS = 0.005
_HOOK_FAILED = "; on_park: "


class Deliverer:
    def __init__(
        self,
        group: Group,
        consumer: EventConsumer,
        window: Window,
        ownership: Ownership,
        saver: Saver,
        crashes: CrashDetector,
        wake: Callable[[], None],
        engine: Engine,
        observer: Observer,
    ) -> None:
        self._is_stopping = False
        self._parked_count = 0
        self._yield_at = 0.0
        self._group, self._consumer, self._window = group, consumer, window
        self._ownership, self._saver, self._crashes, self._wake = ownership, saver, crashes, wake
        self._engine, self._observer = engine, observer
        self._tasks: set[asyncio.Task[None]] = set()
        self._error: BaseException | None = None
        self._pause = _FIRST_PAUSE

    @property
    def is_running(self) -> bool:
        return bool(self._tasks)

    @property
    def is_busy(self) -> bool:
        return bool(self._tasks or self._window.ready(self._observer.now()))

    def count_parked(self, parked: Sequence[ParkedEvent]) -> None:
        failures = self._ownership.checkpoint.failures.values()
        self._parked_count = len(parked) + sum(each.is_parking for each in failures)

    def stop(self) -> None:
        """Starts no more events."""
        self._is_stopping = True

    def check(self) -> None:
        """Raises what ended one of its tasks."""
        if self._error:
            raise self._error

    def start_what_is_due(self) -> None:
        free = self._group.concurrency - len(self._tasks)
        for _ in range(min(free, self._startable())):
            task = asyncio.create_task(self._keep_delivering())
            self._tasks.add(task)
            task.add_done_callback(self._on_task_done)

    async def drain(self) -> None:
        self._is_stopping = True
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def cancel(self) -> None:
        self._is_stopping = True
        # The second round ends a task that is taking back its crash note during an outage.
        for _ in range(2):
            if self._tasks:
                for task in self._tasks:
                    task.cancel()
                await asyncio.wait(self._tasks, timeout=2)

    @property
    def _may_start(self) -> bool:
        return self._ownership.is_safe and not self._is_stopping

    def _startable(self) -> int:
        ready = self._window.ready(self._observer.now())
        return ready if self._may_start else 0

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            self._error, self._is_stopping = task.exception(), True
        self._wake()

    async def _keep_delivering(self) -> None:
        while self._startable():
            self._ownership.check_epoch()
            await self._deliver(self._window.take())
            if time.monotonic() > self._yield_at:
                self._wake()
                self._yield_at = time.monotonic() + _YIELD_SECONDS
                await asyncio.sleep(0)

    async def _deliver(self, first: Delivery) -> None:
        started, is_suspect = time.monotonic(), self._is_suspect(first)
        try:
            attempt = self._attempt_suspect if is_suspect else self._attempt_unsuspected
            finished, error = await attempt(first)
        except StoreRewound:
            raise CheckpointMoved from None
        except StoreUnavailable as outage:
            await self._pause_for(outage)
            self._window.put_back(first)
            return
        following = self._window.finish(first, finished) if finished else first
        if error and self._engine.store_access.last_outage >= started:
            # A handler that fails while the store is down, such as by a timeout, is not to blame.
            await self._pause_for(error)
        else:
            self._saver.obstacle, self._pause = None, _FIRST_PAUSE
            if following and error:
                following.failure = self._failure_of(following, error)
        if following:
            self._window.put_back(following)
        self._saver.note_delivery()
        if error:
            self._wake()  # The runner times the retry.
        if is_suspect or (finished and first.is_parking):
            await self._save_now()

    def _is_suspect(self, delivery: Delivery) -> bool:
        until = self._ownership.checkpoint.lease.suspects_until
        return delivery.row.id <= until and self._consumer.runs_user_code

    async def _attempt_unsuspected(self, first: Delivery) -> Consumed:
        while not self._crashes.others_may_run.is_set():
            await self._crashes.others_may_run.wait()
        with self._crashes.unsuspected():
            return await self._attempt(first, self._consumer.max_batch)

    async def _attempt_suspect(self, first: Delivery) -> Consumed:
        if first.is_parking and not self._group.park_hooks:
            return await self._attempt(first, 1)
        try:
            async with self._crashes.suspected(
                self._group.name, first.row.id, hooks=first.is_parking
            ) as trial:
                consumed = await self._attempt(first, 1)
                trial.has_run = bool(consumed.finished or consumed.error)
                return consumed
        except Poison as poison:
            return Consumed(0, poison)

    async def _attempt(self, first: Delivery, limit: int) -> Consumed:
        if not self._may_start:  # It may have waited for a suspect.
            return Consumed(0)
        if first.failure and first.failure.is_parking:
            return await self._park(first, first.failure)
        batch = self._window.batch_from(first, limit)
        return await self._consumer.consume(batch, self._ownership, self._saver.checkpoint_after)

    def _failure_of(self, delivery: Delivery, error: Exception) -> Failure:
        group, before, now = self._group, delivery.failure, self._observer.now()
        attempts, cause = (before.attempts if before else 0) + 1, cause_of(error)
        log.error(
            "event.failed",
            group=group.name,
            event_id=delivery.row.id,
            subject=delivery.row.subject,
            attempts=attempts,
            exc_info=error,
        )
        self._observer.failed(group.name, delivery.row, error)
        retry_at = now + group.delay_after(attempts)
        if before and before.is_parking:
            first_cause = before.error.partition(_HOOK_FAILED)[0]
            return Failure(attempts, first_cause + _HOOK_FAILED + cause, retry_at, is_parking=True)
        is_spent = group.park_after and (attempts >= group.park_after or isinstance(error, Poison))
        if is_spent and self._parked_count < MAX_PARKED:
            self._parked_count += 1
            delivery.error = error
            return Failure(attempts, cause, now, is_parking=True)
        return Failure(attempts, cause, retry_at)

    async def _park(self, delivery: Delivery, failure: Failure) -> Consumed:
        row, cause = delivery.row, failure.error.partition(_HOOK_FAILED)[0] or "unknown"
        if self._group.park_hooks:
            # Once a hook may have compensated for the event, no owner may try the event again.
            await self._saver.save()
            error = delivery.error or NonTransientException(cause)
            try:
                await self._consumer.dispatcher.on_park(delivery, self._ownership.epoch, error)
            except StoreUnavailable:
                raise
            except Exception as failed:
                return Consumed(0, failed)
        self._saver.note_parked(ParkedEvent(row.id, row.type, cause))
        where = {"group": self._group.name, "event_id": row.id, "attempts": failure.attempts}
        log.error(
            "event.parked", **where, subject=row.subject, cause=cause, exc_info=delivery.error
        )
        return Consumed(1)

    async def _save_now(self) -> None:
        """If the store is down, the runner saves later, and nothing starts until it has."""
        try:
            await self._saver.save()
        except StoreUnavailable as outage:
            await self._pause_for(outage)

    async def _pause_for(self, outage: Exception) -> None:
        if self._saver.obstacle is None:
            log.warning("group.blocked", group=self._group.name, cause=outage)
        self._saver.obstacle, pause = cause_of(outage), self._pause
        self._pause = min(2 * pause, _LONGEST_PAUSE)
        self._wake()
        await asyncio.sleep(pause)
