"""Only an event's own failures count against it."""

import asyncio
import json
from contextvars import ContextVar
from dataclasses import replace

import pytest

from tests.support import bank
from tests.support.bank import Deposited, Withdraw
from tests.support.esdb_server import StandIn
from tests.support.groups import Fleet, deposited, eventually
from worker import Domain, Envelope, Event, Rejected, Transaction
from worker.stores.contract import Document
from worker.subscriptions import changes
from worker.subscriptions.checkpoint import (
    Checkpoint,
    Failure,
    GroupState,
    Lease,
    Progress,
    checkpoint_in,
)
from worker.subscriptions.consumers import Consumed
from worker.subscriptions.crash_notes import MAX_CRASHES, crash_notes_key
from worker.subscriptions.deliverer import Deliverer
from worker.subscriptions.parked import MAX_PARKED
from worker.subscriptions.relay_name import relay_group_of
from worker.subscriptions.window import MAX_EVENTS


def ledger_in(domain, fleet, broken=(), **options):
    table = fleet.table("ledger")
    setup = f"DROP TABLE IF EXISTS {table}", f"CREATE TABLE {table} (amount integer)"

    @domain.subscribe(group="ledger", setup=setup, retry_delays=[0], **options)
    async def enter(event: Deposited, transaction: Transaction):
        await transaction.execute(f"INSERT INTO {table} VALUES ($1)", event.amount)
        assert event.amount not in broken

    return table


async def as_left_by_dead_workers(fleet, group, deaths_in_first_event=0):
    old = await fleet.checkpoint(group)
    lease = Lease("dead", "dead", takeovers=9)
    await fleet.store.write(replace(old, lease=lease, progress=Progress(0, (), True)).step())
    if notes := [f'"dead{n}"' for n in range(deaths_in_first_event)]:
        await fleet.store.put(crash_notes_key(group, 1), f"[{','.join(notes)}]")


async def test_a_projection_that_cannot_connect_parks_nothing_and_skips_no_set_up(
    sql_fleet, domain
):
    fleet, table = sql_fleet, ledger_in(domain, sql_fleet, park_after=1)
    workers = [await fleet.start(domain) for _ in range(2)]
    await fleet.write(*map(deposited, (1, 2, 3)))
    await fleet.caught_up("ledger")
    for each in workers:
        each.faults.refuses_transactions = True
    await changes.rewind(fleet.store, "ledger")
    await eventually(lambda: sum(each.faults.refusals for each in workers) >= 3)
    assert (await fleet.checkpoint("ledger")).state is GroupState.BLOCKED
    for each in workers:
        each.faults.end()
    await fleet.caught_up("ledger")
    for each in workers:
        each.faults.refuses_transactions = True
    await fleet.write(deposited(4))
    await fleet.until("ledger", lambda each: each.obstacle)
    for each in workers:
        each.faults.end()
    await fleet.until("ledger", lambda each: each.progress.position == 4 and not each.error)
    assert (await fleet.column(table), await fleet.parked("ledger")) == ([1, 2, 3, 4], [])


@pytest.mark.parametrize("fault", ["answers_to_lose", "failures_after_commit"])
async def test_a_commit_that_only_seems_to_fail_counts_once(sql_fleet, domain, fault):
    fleet, table = sql_fleet, ledger_in(domain, sql_fleet, park_after=1)
    worker = await fleet.start(domain, group_lease=30)
    await fleet.caught_up("ledger")
    setattr(worker.faults, fault, 1)
    await fleet.write(deposited(1), deposited(2))
    await fleet.caught_up("ledger")
    await fleet.write(deposited(3))
    await fleet.caught_up("ledger")
    assert await fleet.column(table) == [1, 2, 3]


async def test_the_first_event_of_a_new_or_replayed_group_is_parked_too(sql_fleet, domain):
    fleet, table = sql_fleet, ledger_in(domain, sql_fleet, broken={1, 3}, park_after=2)
    await fleet.write(*map(deposited, (1, 2, 3, 4)))
    await fleet.start(domain)
    for _ in range(2):
        await fleet.caught_up("ledger")
        assert [each.id for each in await fleet.parked("ledger")] == [1, 3]
        assert await fleet.column(table) == [2, 4]
        await changes.rewind(fleet.store, "ledger")


async def test_a_projection_commits_while_a_write_of_its_worker_waits_for_it(fleet, domain):
    writes = []

    @domain.subscribe(group="ledger")
    async def enter(event: Deposited, transaction: Transaction):
        writes.append(asyncio.create_task(worker.store.put("other", "{}")))
        await asyncio.sleep(0)

    worker = await fleet.start(domain)
    await fleet.write(deposited(1))
    await fleet.caught_up("ledger")
    assert await asyncio.gather(*writes) == [None]


async def test_a_failing_set_up_blocks_its_group_visibly(fleet, domain):
    @domain.subscribe(group="ledger", setup="CREATE TABEL x", park_after=1)
    async def enter(event: Deposited): ...

    await fleet.write(deposited(1))
    worker = await fleet.start(domain)
    await eventually(lambda: len(worker.clock.failures) >= 2)
    blocked = await fleet.checkpoint("ledger")
    assert (blocked.state, blocked.progress, blocked.failures) == (
        GroupState.BLOCKED,
        Progress(),
        {},
    )
    assert "TABEL" in blocked.error
    assert worker.metric("lag", "ledger") == 1
    assert worker.metric("lag_seconds", "ledger") > 0


@pytest.mark.parametrize("fault", ["refuses_writes", "answers_to_lose"])
async def test_a_store_that_cannot_write_repeats_no_delivery(fleet, domain, fault):
    mails = []

    @domain.subscribe(group="mail")
    def mail(event: Deposited):
        mails.append(event.amount)
        if mails == [1]:
            setattr(worker.faults, fault, 1)

    worker = await fleet.start(domain, group_lease=30)
    await fleet.write(deposited(1))
    await eventually(lambda: not worker.engine.store_access.available)
    await fleet.write(deposited(2))
    if fault == "refuses_writes":
        await eventually(lambda: worker.faults.refusals >= 3)
        assert mails == [1]
    worker.faults.end()
    await fleet.caught_up("mail")
    assert mails == [1, 2]


async def test_a_handler_that_fails_during_an_outage_spends_no_attempt(fleet, domain):
    calls = []

    @domain.subscribe(group="mail", park_after=1)
    async def mail(event: Deposited):
        calls.append(event.amount)
        if len(calls) == 1:
            worker.faults.refuses_writes = True
            await eventually(lambda: not worker.engine.store_access.available)
            worker.faults.end()
            raise TimeoutError

    worker = await fleet.start(domain)
    await fleet.write(deposited(1))
    await fleet.caught_up("mail")
    assert (calls, await fleet.parked("mail")) == ([1, 1], [])


async def test_an_old_worker_leaves_an_unknown_event_to_a_new_one(fleet, domain):
    seen, newer = [], Domain("bank")
    newer.include(bank.domain)

    class Gifted(Event, name="test.bank.gifted"):
        amount: int

    @domain.subscribe(group="mail", park_after=1)
    def old_mail(event: Deposited):
        seen.append(event.amount)

    @newer.subscribe(group="mail", park_after=1)
    def new_mail(event: Deposited | Gifted):
        seen.append(event.amount)

    old = await fleet.start(domain)
    await fleet.write(deposited(1), deposited(2, type="test.bank.gifted"), deposited(3))
    blocked = await fleet.until("mail", lambda each: each.obstacle)
    assert "test.bank.gifted" in blocked.error
    await eventually(lambda: old.metric("lag", "mail") == 2 and old.metric("lag_seconds", "mail"))
    await fleet.start(newer)
    await fleet.caught_up("mail")
    assert (seen, await fleet.parked("mail")) == ([1, 2, 3], [])
    await eventually(lambda: old.metric("lag", "mail") == 0)


async def test_only_the_event_that_kills_workers_is_parked(fleet, domain):
    """The slow event is running whenever the other kills a worker, unless that is prevented."""
    deaths, finished, killed = 0, [], asyncio.Event()

    @domain.subscribe(group="slow", park_after=1)
    async def slow(event: Deposited):
        await asyncio.sleep(0.1)
        if not killed.is_set():
            finished.append(event.amount)

    @domain.subscribe(group="killer", park_after=1)
    async def killer(event: Deposited):
        await asyncio.sleep(0.02)
        worker.faults.refuses_writes = True
        killed.set()
        await asyncio.Future()

    await fleet.write(deposited(1))
    for _ in range(10):
        killed.clear()
        worker = await fleet.start(domain, group_lease=0.15)
        await eventually(lambda: killed.is_set() or fleet.parked("killer"))
        if not killed.is_set():
            break
        closing = asyncio.create_task(worker.kill())
        await asyncio.sleep(0.01)
        for task in asyncio.all_tasks():
            if task.get_coro().__name__ == "_keep_delivering":
                task.cancel()  # A dead worker does not wait to take back its note.
        await closing
        deaths += 1
    await fleet.caught_up("slow")
    [poison] = await fleet.parked("killer")
    assert "workers keep dying on event 1" in poison.error
    assert (deaths >= MAX_CRASHES, finished[:1], await fleet.parked("slow")) == (True, [1], [])


async def test_nothing_runs_beside_an_event_that_a_worker_has_died_in(fleet, domain):
    order = []

    @domain.subscribe(group="suspect", subject="/accounts/a1", park_after=1)
    async def suspect(event: Deposited):
        order.append("suspect begins")
        await fleet.write(deposited(2, "a2"))
        await asyncio.sleep(0.15)
        order.append("suspect ends")

    @domain.subscribe(group="neighbour", subject="/accounts/a2")
    def neighbour(event: Deposited):
        order.append("neighbour")

    worker = await fleet.start(domain, run=False)
    await fleet.write(deposited(1))
    await as_left_by_dead_workers(fleet, "suspect", MAX_CRASHES - 1)
    worker.run()
    await eventually(lambda: len(order) == 3)
    assert order == ["suspect begins", "suspect ends", "neighbour"]
    await fleet.caught_up("suspect")
    assert await fleet.store.documents(crash_notes_key("suspect", "")) == {}


async def test_a_suspect_that_is_not_started_keeps_the_notes_of_earlier_deaths(
    fleet, domain, monkeypatch
):
    notes, attempt = [], Deliverer._attempt

    async def lease_is_stale_at_first(self, first, limit):
        notes.append(len(json.loads((await fleet.store.document(key)).data)))
        return Consumed(0) if len(notes) == 1 else await attempt(self, first, limit)

    @domain.subscribe(group="suspect")
    def suspect(event: Deposited): ...

    monkeypatch.setattr(Deliverer, "_attempt", lease_is_stale_at_first)
    worker, key = await fleet.start(domain, run=False), crash_notes_key("suspect", 1)
    await fleet.write(deposited(1))
    await as_left_by_dead_workers(fleet, "suspect", MAX_CRASHES - 1)
    worker.run()
    await fleet.caught_up("suspect")
    assert notes[:2] == [MAX_CRASHES, MAX_CRASHES]


async def test_two_domains_on_one_store_each_relay_every_event(fleet):
    published = {"bank": [], "shop": []}
    await fleet.write(deposited(1), deposited(2, domain="shop"))
    for name, ids in published.items():

        async def publish(rows, ids=ids):
            ids += [row.id for row in rows]
            return len(rows), None

        worker = await fleet.start(Domain(name), run=False)
        worker.subscriptions.add_relay(await relay_group_of(fleet.store, name), publish)
        worker.run()
    await eventually(lambda: published == {"bank": [1, 2], "shop": [1, 2]})


async def test_many_long_errors_fit_into_eventsourcingdb(esdb2, domain):
    @domain.subscribe(group="parks", park_after=1, concurrency=64, subject="/accounts/few")
    def parks(event: Deposited):
        raise ValueError("\N{BOMB}" * 1000)

    async with Fleet(esdb2) as fleet:
        await fleet.write(*(deposited(n, f"few/{n}") for n in range(20)))
        await fleet.start(domain, group_lease=30)
        checkpoint = await fleet.caught_up("parks")
        assert len(await fleet.parked("parks")) == 20
        assert len(checkpoint.text()) < 500


async def test_an_idle_group_downloads_no_receipt_again_from_eventsourcingdb(domain):
    @domain.subscribe(group="g")
    def handle(event: Deposited): ...

    with StandIn(version=2) as server:
        async with Fleet(server.url) as fleet:
            await fleet.write(deposited(1))
            worker = await fleet.start(domain)
            await fleet.caught_up("g")
            for n in range(5):
                with pytest.raises(Rejected):
                    await worker.engine.send(Envelope(Withdraw(amount=9), f"no{n}", f"no{n}"))
            await worker.subscriptions.feed.poll()
            answers, read = [], server.events.read

            def noting(request):
                answers.append(list(read(request)))
                return answers[-1]

            server.events.read = noting
            await eventually(lambda: len(answers) >= 3)
    assert "no2" not in json.dumps(answers, default=str)


def test_the_fullest_checkpoint_fits_into_64_kib():
    ids, error = range(10**7, 10**7 + MAX_EVENTS), "\N{BOMB}" * 300
    failures = {id: Failure(12, error, 1.8e9 + 1 / 3, id >= ids[-MAX_PARKED]) for id in ids}
    full = Checkpoint("g", 1, Lease("o" * 32), Progress(ids[-1], tuple(ids)), failures)
    assert len(json.dumps(full.text())) < 63 * 1024
    stored = checkpoint_in("g", Document(full.text(), 1))
    assert sum(each.is_parking for each in stored.failures.values()) == MAX_PARKED


async def test_each_handler_of_a_projection_has_the_whole_timeout(sql_fleet, domain):
    @domain.subscribe(group="slow", park_after=1)
    async def first(event: Deposited, sql: Transaction):
        await asyncio.sleep(0.6)

    @domain.subscribe(group="slow")
    async def second(event: Deposited, sql: Transaction):
        await asyncio.sleep(0.6 if event.amount == 1 else 60)

    await sql_fleet.write(deposited(1), deposited(2))
    await sql_fleet.start(domain, handler_timeout=1, group_lease=5)
    await sql_fleet.caught_up("slow")
    [parked] = await sql_fleet.parked("slow")
    assert parked.id == await sql_fleet.store.newest_event()
    assert "did not finish within 1 s" in parked.error


async def test_a_handler_of_a_projection_does_not_inherit_the_context_of_another(sql_fleet, domain):
    amount, seen = ContextVar("amount", default=None), []

    @domain.subscribe(group="ledger")
    async def ledger(event: Deposited, sql: Transaction):
        inherited = amount.get()
        amount.set(event.amount)
        await asyncio.sleep(0)
        seen.append((inherited, amount.get()))

    @domain.subscribe(group="ledger")
    async def totals(event: Deposited, sql: Transaction):
        seen.append(amount.get())

    await sql_fleet.write(deposited(1), deposited(2), deposited(3))
    await sql_fleet.start(domain)
    await sql_fleet.caught_up("ledger")
    assert seen == [(None, 1), None, (None, 2), None, (None, 3), None]
