"""Workers that run groups on a real engine and store, with no broker, and faults for them."""

import asyncio
import time
from contextlib import AsyncExitStack, asynccontextmanager
from uuid import uuid4

from tests.support.bank import Deposit
from tests.support.waiting import pause_after
from worker import Envelope
from worker.binding.bound_domain import BoundDomain
from worker.domain.records import EventRow
from worker.router.engine import Engine
from worker.router.options import Options
from worker.stores import store_for
from worker.stores.contract import Step, StoreUnavailable
from worker.subscriptions.checkpoint import Checkpoint, checkpoint_in
from worker.subscriptions.observer import Observer
from worker.subscriptions.parked import parked_events
from worker.subscriptions.subscriptions import Subscriptions


async def eventually(condition, seconds=20):
    """The condition's first true value. It may be a coroutine function."""
    started = time.monotonic()
    while True:
        value = condition()
        if value := await value if asyncio.iscoroutine(value) else value:
            return value
        waited = time.monotonic() - started
        assert waited < seconds, f"still waiting after {seconds} s"
        await asyncio.sleep(pause_after(waited))


def deposited(amount, account="a1", note="", *, type="test.bank.deposited", domain="bank"):
    payload = f'{{"amount":{amount},"note":"{note}"}}'
    return EventRow(f"/accounts/{account}", type, payload, "{}", f"tag://{domain}")


class Clock(Observer):
    """It can be stopped at any time, and notes each failure."""

    def __init__(self):
        self.stopped_at = None
        self.failures = []

    def now(self):
        return self.stopped_at or time.time()

    def failed(self, group, event, error):
        self.failures.append((group, event and event.id, error))


class Faults:
    """Stands between one worker and its real store."""

    def __init__(self, store):
        self.refuses_writes = False
        self.refuses_transactions = False
        self.answers_to_lose = 0
        """So many of the next writes or commits take effect, and then seem to fail."""
        self.failures_after_commit = 0
        self.refusals = self.writes = 0
        self.flowing = asyncio.Event()
        """While it is clear, writes hang, as those of a stalled process do."""
        self.flowing.set()
        self._append, self._transaction = store.append, store.transaction
        store.append, store.transaction = self.append, self.transaction

    def end(self):
        self.refuses_writes = self.refuses_transactions = False
        self.answers_to_lose = self.failures_after_commit = 0
        self.flowing.set()

    async def append(self, chains):
        await self.flowing.wait()
        return await self._write(self._append, chains)

    @asynccontextmanager
    async def transaction(self):
        await self.flowing.wait()
        self._refuse_if(self.refuses_transactions, "too many connections")
        async with self._transaction() as transaction:
            commit = transaction.commit_with
            transaction.commit_with = lambda step: self._write(commit, step)
            yield transaction
        if self.failures_after_commit:
            self.failures_after_commit -= 1
            raise StoreUnavailable("the connection broke after the commit")

    async def _write(self, write, what):
        self._refuse_if(self.refuses_writes, "the disk is full")
        answer = await write(what)
        self.writes += 1
        if self.answers_to_lose:
            self.answers_to_lose -= 1
            raise StoreUnavailable("the answer was lost", in_doubt=True)
        return answer

    def _refuse_if(self, condition, cause):
        if condition:
            self.refusals += 1
            raise StoreUnavailable(cause)


class Worker:
    def __init__(self, domain, url, options):
        self.store, self.clock = store_for(url), Clock()
        self.faults = Faults(self.store)
        self.engine = Engine(BoundDomain(domain, options), self.store, options)
        self.subscriptions = Subscriptions(self.engine, self.clock)
        self._stack, self._task = AsyncExitStack(), None

    async def open(self):
        self._stack.push_async_callback(self.store.close)
        await self.store.open()
        await self.engine.start(self._stack)
        await self.subscriptions.start()

    def run(self):
        self._task = asyncio.create_task(self.subscriptions.run())

    async def deposit(self, amount=1, account="a1"):
        return await self.engine.send(
            Envelope(Deposit(account=account, amount=amount), uuid4().hex)
        )

    async def settle(self):
        await asyncio.wait_for(self.subscriptions.settle(), 20)

    def metric(self, name, group):
        samples = (s for each in self.engine.metrics.registry.collect() for s in each.samples)
        return next(
            (s.value for s in samples if s.name.endswith(name) and s.labels == {"group": group}), 0
        )

    async def stop(self):
        await self.subscriptions.drain(10)
        await self.close()

    async def kill(self):
        """Nothing more reaches the store, as if the process had died."""
        self.faults.refuses_writes = self.faults.refuses_transactions = True
        await self.close()

    async def close(self):
        """Raises what ended the worker early, if anything did."""
        task, self._task = self._task, None
        self.faults.flowing.set()
        if task:
            task.cancel()
            await asyncio.wait([task])
        await self._stack.aclose()
        if task and not task.cancelled():
            task.result()


class Fleet:
    """Workers on one store, and a connection of the test's own."""

    def __init__(self, url):
        self.url, self.store = url, store_for(url)
        self._stack = AsyncExitStack()

    async def __aenter__(self):
        self._stack.push_async_callback(self.store.close)
        await self.store.open()
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()

    async def start(self, domain, *, run=True, group_lease=0.3, **options):
        worker = Worker(domain, self.url, Options(group_lease=group_lease, **options))
        self._stack.push_async_callback(worker.close)
        await worker.open()
        if run:
            worker.run()
        return worker

    async def write(self, *rows):
        assert await self.store.write(Step(events=list(rows)))

    async def checkpoint(self, group):
        return checkpoint_in(group, await self.store.document(Checkpoint(group).key))

    async def until(self, group, condition):
        """The group's first checkpoint that meets the condition."""

        async def check():
            checkpoint = await self.checkpoint(group)
            return condition(checkpoint) and checkpoint

        return await eventually(check)

    async def caught_up(self, group):
        newest = await self.store.newest_event()
        return await self.until(
            group, lambda each: each.progress.is_set_up and each.progress.next_event > newest
        )

    async def parked(self, group):
        return await parked_events(self.store, group)

    def table(self, name):
        return name if self.url.startswith("sqlite") else f"{self.url.rpartition('=')[2]}.{name}"

    async def column(self, table):
        async with self.store.transaction() as transaction:
            rows = await transaction.execute(f"SELECT amount FROM {table} ORDER BY 1")
        return [amount for (amount,) in rows]
