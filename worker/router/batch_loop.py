"""The loop that runs all commands, a batch at a time. Its steps are a command's path."""

import asyncio
import time
from collections.abc import Iterator
from contextvars import Context

from worker.domain.errors import NonTransientException
from worker.logs import get_logger
from worker.router.decider import Decider
from worker.router.eager_tasks import EagerTasks
from worker.router.finisher import Finisher
from worker.router.read_set import ReadSet
from worker.router.retries import Retries
from worker.router.state_loader import StateLoader
from worker.router.subject_batch import SubjectBatch
from worker.router.subject_queues import QueueState, SubjectQueues
from worker.stores.contract import Appended, Lookup
from worker.telemetry import tracing

log = get_logger(__name__)

# A larger batch saves little more, and keeps its first commands waiting for its last.
_MAX_SUBJECTS = 256
# What has been decided is committed at least this often, however much is left of the batch.
_SLICE_SECONDS = 0.05
# A fault that persists must not keep the loop spinning.
_PAUSE_AFTER_FAULT = 0.1
_FAULT = "the router failed"


class BatchLoop:
    def __init__(
        self,
        queues: SubjectQueues,
        loader: StateLoader,
        decider: Decider,
        finisher: Finisher,
        retries: Retries,
    ) -> None:
        self._queues = queues
        self._loader = loader
        self._store_access = loader.store_access
        self._decider = decider
        self._finisher = finisher
        self._retries = retries
        self._tasks = EagerTasks()

    def start(self) -> None:
        # An empty context keeps one sender's log fields and trace away from all other commands.
        Context().run(self._tasks.start, self._run())

    async def close(self) -> None:
        for command in self._queues:
            command.give_up("the router was closed")
        await self._tasks.cancel_all()

    async def _run(self) -> None:
        while True:
            try:
                batch = await self._take()
                await self._read(batch)
            except Exception as error:
                log.error("router.failed", exc_info=error)
                # The fault may have come before the batch was known, so all that wait give up.
                self._queues.give_up_undecided(_FAULT)
                await asyncio.sleep(_PAUSE_AFTER_FAULT)
                continue
            for decided in self._decide(batch):
                # Nothing here waits for the commit, so the next batch is read while it goes on.
                self._tasks.start(self._commit(decided))
                await asyncio.sleep(0)

    async def _take(self) -> list[SubjectBatch]:
        """Step 1: the waiting commands of the subjects that are in no other batch."""
        taken = await self._queues.take(_MAX_SUBJECTS)
        return [SubjectBatch(queue, commands, ReadSet(self._loader)) for queue, commands in taken]

    async def _read(self, batch: list[SubjectBatch]) -> None:
        """Step 2: their receipts, and the events that the cache lacks, in one round trip."""
        lookups = [Lookup([], [], [], []) for _ in batch]
        for part, lookup in zip(batch, lookups, strict=True):
            try:
                part.plan(lookup)
            except Exception as error:
                part.setback = error
        answers = await self._store_access.read_all(lookups)
        for part, answer in zip(batch, answers, strict=True):
            if isinstance(answer, Exception):
                part.setback = answer
            else:
                part.read_set.found = answer

    def _decide(self, batch: list[SubjectBatch]) -> Iterator[list[SubjectBatch]]:
        """Step 3: run the handlers. A subject that has to wait goes on without the batch."""
        decided: list[SubjectBatch] = []
        deadline = time.monotonic() + _SLICE_SECONDS
        for part in batch:
            part.queue.state = QueueState.HELD
            if self._tasks.start(self._decide_subject(part), then=self._commit_alone, of=part):
                decided.append(part)
            if time.monotonic() > deadline:
                yield decided
                decided, deadline = [], time.monotonic() + _SLICE_SECONDS
        yield decided

    async def _decide_subject(self, part: SubjectBatch) -> None:
        try:
            if part.setback is None:
                await self._decider.decide_all(part)
        except Exception as setback:
            # Earlier decisions can still commit. The next batch meets the setback first.
            part.setback = None if part.decided else setback
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            failure = NonTransientException("the domain's code raised CancelledError")
            part.setback = None if part.decided else failure
        finally:
            self._queues.free_slot(part.queue)

    async def _commit_alone(self, part: SubjectBatch) -> None:
        await self._commit([part])

    async def _commit(self, batch: list[SubjectBatch]) -> None:
        """Step 4: append events and receipts, each under guards on all that its handler read."""
        decided = [part for part in batch if part.decided]
        for part in batch:
            if not part.decided:
                self._tasks.start(self._finish(part, None))
        if not decided:
            return
        try:
            contexts = (each.submission.context for part in decided for each, _ in part.decided)
            with tracing.appending(contexts):
                answers = await self._store_access.append_all([part.chain() for part in decided])
            answered = list(zip(decided, answers, strict=True))
        except Exception as error:
            log.error("router.failed", exc_info=error)
            for part in decided:
                self._queues.give_up(part.queue, _FAULT)
            return
        for part, answer in answered:
            self._tasks.start(self._finish(part, answer))

    async def _finish(self, part: SubjectBatch, answer: Appended | Exception | None) -> None:
        """Step 5: hooks and results for what was committed. The rest is tried again."""
        try:
            if answer is not None:
                part.setback = await self._finisher.finish(part, answer)
            if not self._retries.has_nothing_to_do(part):
                await self._retries.prepare_next_try(part)
        except Exception as error:
            log.error("router.failed", exc_info=error)
            for command in part.commands:
                command.give_up(_FAULT)
        finally:
            self._queues.release(part.queue)
