"""Event handlers, projections, follow-up commands and the relay."""

import asyncio
import threading

import asyncpg
import pytest

from tests.support import bank
from tests.support.bank import Deposit, Deposited
from tests.support.postgres import sql
from tests.support.waiting import until
from worker import Domain, FollowUps, RecordedEvent, Router, Transaction
from worker.domain.records import EventRow
from worker.stores.contract import Chain, Step
from worker.stores.postgres.format_1 import encode_chains
from worker.subscriptions import changes


def deposit(site, *amounts):
    for amount in amounts:
        assert site.peer.call("deposit", {"amount": amount})["status"] == "ok"


def test_one_worker_runs_a_group_and_another_goes_on_from_its_checkpoint(
    any_store, site_on, domain
):
    site, seen = site_on(any_store), []

    @domain.subscribe(group="audit", subject="/accounts/a1")
    def audit(event: Deposited):
        seen.append((event.amount, threading.get_ident()))

    first = site.serve(domain)
    first.wait_for("group.taken")
    site.serve(domain, group_lease=1)
    site.peer.call("deposit", {"account": "a10", "amount": 9})
    deposit(site, 1, 2)
    until(lambda: len(seen) == 2 and site.group("audit")["lag"] == 0)
    first.stop()
    deposit(site, 3)
    until(lambda: len(seen) == 3)
    amounts, threads = zip(*seen, strict=True)
    assert amounts == (1, 2, 3)
    assert threads[0] == threads[1] != threads[2]


def test_a_worker_that_stalled_cannot_move_the_checkpoint_back(sql_store, site_on, domain):
    site, seen, stalled, wake = site_on(sql_store), [], threading.Event(), threading.Event()

    @domain.subscribe(group="audit")
    def audit(event: Deposited):
        if not stalled.is_set():
            stalled.set()
            wake.wait(60)  # holds its whole loop, as a stopped process would
        seen.append(event.amount)

    sleeper = site.serve(domain, group_lease=0.3)
    sleeper.wait_for("group.taken")

    async def send(*amounts):
        async with Router(bank.domain, site.store) as router:
            for amount in amounts:
                await router.send(Deposit(amount=amount))

    asyncio.run(send(1))
    assert stalled.wait(30)
    asyncio.run(send(2, 3))
    site.serve(domain, group_lease=0.3)
    until(lambda: site.group("audit")["position"] == 3)
    wake.set()
    until(lambda: len(seen) == 4)
    sleeper.stop()
    assert (seen, site.group("audit")["position"]) == ([1, 2, 3, 1], 3)


def test_a_failing_event_stops_its_group_visibly_and_nothing_else(site, domain):
    broken, seen, others = {2}, [], []

    @domain.subscribe(group="strict")
    async def strict(event: Deposited):
        if event.amount in broken:
            raise ValueError("no mailbox")
        seen.append(event.amount)

    @domain.subscribe(group="other", blocking=True)
    def other(event: Deposited):
        others.append(event.amount)

    worker = site.serve(domain)
    deposit(site, 1, 2, 3)
    worker.wait_for("event.failed", 3)
    stopped = site.group("strict")
    assert (seen, stopped["lag"], stopped["error"]) == ([1], 2, "ValueError: no mailbox")
    until(lambda: others == [1, 2, 3])
    broken.clear()
    until(lambda: seen == [1, 2, 3] and not site.group("strict")["error"])


@pytest.mark.parametrize("line", ["event.failed", "event.parked"])
def test_the_log_gives_a_failing_events_subject_and_traceback(site, domain, line):
    @domain.subscribe(group="lenient", park_after=2)
    def lenient(event: Deposited):
        raise ValueError("no mailbox")

    worker = site.serve(domain)
    deposit(site, 1)
    logged = worker.wait_for(line)
    assert (logged["group"], logged["subject"]) == ("lenient", "/accounts/a1")
    assert 'raise ValueError("no mailbox")' in logged["exception"]


def test_a_group_can_park_an_event_and_try_it_again_later(site, domain):
    broken, seen = {2}, []

    @domain.subscribe(group="lenient", park_after=2)
    def lenient(event: Deposited):
        assert event.amount not in broken
        seen.append(event.amount)

    site.serve(domain)
    deposit(site, 1, 2, 3)
    until(lambda: seen == [1, 3])
    [listed] = site.cli_json("groups", "list")
    assert [each["id"] for each in listed["parked"]] == [2]
    assert "has parked events" in site.cli("status").stdout
    broken.clear()
    assert "1 parked" in site.cli("groups", "unpark", "lenient").stdout
    until(lambda: seen == [1, 3, 2])
    deposit(site, 4)
    until(lambda: seen == [1, 3, 2, 4])


@pytest.mark.parametrize("kind", ["sqlite", "postgres", "pgbouncer"])
def test_a_projection_is_exactly_once_and_can_be_replayed(request, domain, kind):
    store = request.getfixturevalue(kind)
    site = request.getfixturevalue("site_on")(store)
    table = "ledger" if kind == "sqlite" else f"{store.rpartition('=')[2]}.ledger"
    setup = f"DROP TABLE IF EXISTS {table}", f"CREATE TABLE {table} (amount integer)"
    failures, handled = [2, 2], []

    @domain.subscribe(group="ledger", setup=setup)
    async def enter(event: Deposited, transaction: Transaction):
        await transaction.execute(f"INSERT INTO {table} VALUES ($1)", event.amount)
        handled.append(event.amount)
        if event.amount in failures:
            failures.pop()
            await transaction.execute("SELECT * FROM no_such_table")

    site.serve(domain)
    deposit(site, 1, 2, 3)
    until(lambda: site.group("ledger").get("position") == 3)
    assert site.query(f"SELECT amount FROM {table} ORDER BY 1") == [(1,), (2,), (3,)]
    handled.clear()
    assert "caught up" in site.cli("groups", "replay", "ledger").stdout
    assert site.query(f"SELECT amount FROM {table} ORDER BY 1") == [(1,), (2,), (3,)]
    assert handled == [1, 2, 3]


def test_a_follow_up_takes_effect_once_and_carries_its_lineage(any_store, site_on, domain):
    site, results = site_on(any_store), []

    @domain.subscribe(group="bonus", subject="/accounts/a1")
    async def bonus(event: Deposited, follow_ups: FollowUps):
        results.append(await follow_ups.send(Deposit(account="bonus")))

    site.serve(domain)
    site.peer.call("deposit", {}, correlation_id="story-1")
    until(lambda: results and site.group("bonus")["lag"] == 0)
    site.on_store(lambda store: changes.rewind(store, "bonus"))
    until(lambda: results == [1, 1])
    cause, effect = site.events("/accounts")
    assert effect.metadata["correlation_id"] == "story-1"
    assert effect.metadata["causation_id"] == cause.id


def test_no_event_is_skipped_when_a_transaction_commits_late_or_rolls_back(
    postgres, site_on, domain
):
    site, seen = site_on(postgres), []

    @domain.subscribe(group="audit")
    def audit(event: Deposited, recorded: RecordedEvent | None):
        seen.append((recorded.id, event.amount))

    async def append_and_linger(amount, ending):
        row = EventRow("/accounts/late", "test.bank.deposited", f'{{"amount":{amount}}}', "{}", "x")
        connection = await asyncpg.connect(postgres.partition("?")[0])
        await connection.execute("BEGIN")
        append = f"SELECT {postgres.rpartition('=')[2]}.append_v1('late', $1)"
        await connection.execute(append, encode_chains([Chain([Step(events=[row])])]))
        site.peer.publish("deposit", {"amount": amount + 1})
        blocks = f"{connection.get_server_pid()} = ANY (pg_blocking_pids(pid))"
        until(lambda: sql(postgres, f"SELECT FROM pg_stat_activity WHERE {blocks}"))
        await connection.execute(ending)
        await connection.close()
        site.peer.reply()

    site.serve(domain).wait_for("group.taken")
    asyncio.run(append_and_linger(10, "COMMIT"))
    asyncio.run(append_and_linger(20, "ROLLBACK"))
    until(lambda: len(seen) == 3)
    assert seen == [("1", 10), ("2", 11), ("3", 21)]


def test_the_relay_publishes_cloud_events_from_the_first_on(site, peer):
    domain = Domain(site.queue)
    domain.include(bank.domain)
    worker = site.serve(domain)
    deposit(site, 5)
    peer.call("withdraw", {"amount": 2})
    worker.stop()
    peer.channel.exchange_declare(f"{site.queue}.events", "topic", durable=True)
    queue = peer.channel.queue_declare("", exclusive=True).method.queue
    peer.channel.queue_bind(queue, f"{site.queue}.events", "test.*.deposited")
    site.serve(domain, publish_events=True)
    deposit(site, 7)
    first, second = peer.take(queue), peer.take(queue)
    assert [each.properties.message_id for each in (first, second)] == ["1", "3"]
    assert first.properties.content_type == "application/cloudevents+json"
    assert (first.json["specversion"], first.json["subject"]) == ("1.0", "/accounts/a1")
    assert second.json["data"]["payload"] == {"amount": 7, "note": ""}


def test_the_relay_does_not_pass_an_event_that_the_broker_refused(site, peer):
    domain = Domain(site.queue)
    domain.include(bank.domain)
    worker = site.serve(domain, publish_events=True)
    narrow = {"x-max-length": 1, "x-overflow": "reject-publish"}
    queue = peer.channel.queue_declare("", exclusive=True, arguments=narrow).method.queue
    peer.channel.queue_bind(queue, f"{site.queue}.events", "#")
    deposit(site, 1, 2)
    worker.wait_for("event.failed")
    assert [peer.take(queue).json["id"] for _ in range(2)] == ["1", "2"]
