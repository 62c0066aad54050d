"""What a handler sends commits with its events, is stored as it was given, and runs when due."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import Enum
from types import SimpleNamespace
from typing import Any

import pytest
from pydantic import BaseModel, SecretStr

from tests.support.timers import (
    HOUR,
    Noted,
    Ring,
    SlowRing,
    Thing,
    Timers,
    before_next_append,
    deliver,
    leftovers,
    lose_next_answer,
    rings,
    waiting,
)
from worker import (
    Aggregate,
    Command,
    Envelope,
    NonTransientException,
    Outbox,
    Rejected,
    Router,
    UnitOfWork,
    creates,
)
from worker.domain.outbox import MAX_SENDS
from worker.router import store_clock
from worker.stores.contract import StoreUnavailable


@pytest.fixture
async def timers(sql_store):
    async with Timers(sql_store, propagate=["tenant"]) as timers:
        yield timers


@pytest.fixture
async def on_sqlite(sqlite):
    async with Timers(sqlite) as timers:
        yield timers


async def test_a_sent_command_carries_its_lineage(timers):
    router = await timers.start(background=True)
    due = datetime.now(UTC).replace(microsecond=0) - HOUR
    metadata = {"tenant": "t1", "correlation_id": "c1", "private": 1}
    sending = timers.sending(Ring(), at=due, metadata={"n": [1]})
    await router.send(sending, id="first", metadata=metadata)
    ring = await timers.next_ring()
    assert (ring.due_at, ring.correlation_id) == (due, "c1")
    assert ring.metadata == {"tenant": "t1", "causation_id": "first", "n": [1]}


async def test_a_rejected_or_conflicted_attempt_leaves_no_timer(timers):
    def send_and_reject(outbox, _):
        outbox.send(Ring(label="rejected"))
        outbox.cancel("k")
        raise Rejected("no")

    router, other = await timers.start(), await timers.start()
    kept = await timers.schedule(router, Ring(), key="k")
    with pytest.raises(Rejected):
        await router.send(timers.act(send_and_reject))
    assert await waiting(router) == [kept]

    labels = ["second", "first"]
    before_next_append(router, lambda: other.send(timers.cancelling("k")))
    await router.send(timers.act(lambda outbox, _: outbox.send(Ring(label=labels.pop()), key="k")))
    [timer] = await waiting(router)
    assert "second" in timer.command.body
    assert len(await leftovers(router)) == 3


@pytest.mark.parametrize("is_written", [True, False])
async def test_a_commit_in_doubt_sends_once_and_fires_once(timers, is_written):
    router = await timers.start(wait_for_store=True)
    lose_next_answer(router, is_written=is_written)
    timer = await timers.schedule(router, Ring())
    lose_next_answer(router, is_written=is_written)
    assert (await deliver(router, timer)).outcome.status == "ok"
    assert (await rings(router), timers.rung.qsize(), await leftovers(router)) == (["ring"], 1, [])


async def test_a_command_outlives_the_routers_that_decided_it_and_began_it(timers):
    async with Router(timers.domain, timers.store) as router:
        timer = await timers.schedule(router, SlowRing())
    async with Router(timers.domain, timers.store) as router:
        delivery = await timers.gate.hold(deliver(router, timer))
    await asyncio.gather(delivery, return_exceptions=True)
    router = await timers.start(background=True)
    await timers.next_ring()
    assert (await rings(router), await leftovers(router)) == (["ring"], [])


@pytest.mark.parametrize("skew", [-86_400, 86_400])
async def test_postgresqls_clock_decides_what_is_due(postgres, monkeypatch, skew):
    true_time = time.time
    monkeypatch.setattr(time, "time", lambda: true_time() + skew)
    async with Timers(postgres) as timers:
        router = await timers.start(background=True)
        later = await timers.schedule(router, Ring(label="later"), after=HOUR)
        await router.send(timers.sending(Ring(label="now")))
        assert (await timers.next_ring()).command.label == "now"
        assert later.due == pytest.approx(true_time() + 3600, abs=60)
        assert await waiting(router) == [later]


async def test_a_delay_is_not_cut_short_after_the_machine_was_suspended(postgres, monkeypatch):
    async with Timers(postgres) as timers:
        router = await timers.start()
        await router.send(timers.sending(Ring(label="before"), after=HOUR, key="k"))
        lagging = SimpleNamespace(time=time.time, monotonic=lambda: time.monotonic() - 600)
        monkeypatch.setattr(store_clock, "time", lagging)
        sent_at = time.time()
        after = await timers.schedule(router, Ring(label="after"), after=HOUR, key="k")
    assert after.due == pytest.approx(sent_at + 3600, abs=60)


@pytest.mark.parametrize("call", ["now", "read"])
async def test_an_outage_of_the_clock_or_a_lookup_is_not_the_handlers_failure(timers, call):
    router = await timers.start(wait_for_store=True)
    store, attempts = router._engine.store, []

    async def fail_once(*_):
        delattr(store, call)
        raise StoreUnavailable("it is down")

    def send(outbox, _):
        attempts.append(outbox.send(Ring(), key="k"))
        if len(attempts) == 1:
            setattr(store, call, fail_once)

    await router.send(timers.act(send))
    assert (len(attempts), len(await waiting(router))) == (2, 1)


async def test_a_command_that_sends_itself_for_ever_does_not_starve_the_rest(timers):
    router, long_ago = await timers.start(background=True), datetime(2000, 1, 1, tzinfo=UTC)
    timers.on_ring["loop"] = lambda outbox: outbox.send(Ring(label="loop"), at=long_ago, key="k")
    await router.send(timers.sending(Ring(label="loop"), key="k"))
    for _ in range(3):
        await timers.next_ring()
    await router.send(timers.sending(Ring(label="other")))
    async with asyncio.timeout(20):
        while (await timers.next_ring()).command.label != "other":
            pass
    await router.send(timers.cancelling("k"))
    assert await leftovers(router) == []


async def test_a_command_that_sends_itself_goes_behind_those_that_wait(timers):
    router = await timers.start()
    timers.on_ring["loop"] = lambda outbox: outbox.send(Ring(label="again"))
    for label in ("loop", "other"):
        await router.send(timers.sending(Ring(label=label)))
    await timers.start(background=True)
    rung = sorted([await timers.next_ring() for _ in range(3)], key=lambda each: each.due_at)
    assert [each.command.label for each in rung] == ["loop", "other", "again"]


async def test_commands_with_one_due_time_run_in_the_order_of_sending(timers):
    router, due, labels = await timers.start(), datetime.now(UTC) - HOUR, list("abcdefgh")
    for label in labels:
        await router.send(timers.sending(Ring(label=label), at=due))
    await timers.start(background=True)
    assert [(await timers.next_ring()).command.label for _ in labels] == labels


async def test_each_domain_in_a_store_runs_only_its_own_commands(timers):
    async with Timers(timers.store, "timers.other") as others:
        theirs = await others.schedule(await others.start(), Ring(label="theirs"))
        router = await timers.start(background=True)
        await router.send(timers.sending(Ring(label="ours")))
        assert (await timers.next_ring()).command.label == "ours"
        assert await waiting(router) == [theirs]
        await others.start(background=True)
        assert (await others.next_ring()).command.label == "theirs"


class Card(BaseModel):
    pin: SecretStr


class GoldCard(Card):
    limit: Decimal


class Charge(Thing):
    amount: Decimal
    card: Card
    notes: list[Any]


async def test_values_arrive_as_they_were_when_they_were_sent(timers, caplog):
    def charge():
        card = GoldCard(pin=SecretStr("hunter2"), limit=Decimal("1E+3"))
        return Charge(amount=Decimal("0.10"), card=card, notes=[Decimal("1.50"), "\0é", (1, 2**70)])

    def send(outbox, _):
        command, metadata = charge(), {"tags": ["\0", 2**70]}
        outbox.send(command, on_failure=command, metadata=metadata)
        command.notes.clear()
        metadata["tags"].clear()

    seen = asyncio.Queue()

    @timers.domain.handle
    def decline(command: Charge, envelope: Envelope):
        seen.put_nowait(envelope)
        raise Rejected("declined")

    caplog.set_level("DEBUG")
    async with Router(timers.domain, timers.store, background=True) as router:
        await router.send(timers.act(send))
        arrived = [await asyncio.wait_for(seen.get(), 20) for _ in range(2)]
    for each in arrived:
        assert (each.command, repr(each.command)) == (charge(), repr(charge()))
        assert each.metadata["tags"] == ["\0", 2**70]
    assert "scheduled.rejected" in caplog.text
    assert "hunter2" not in caplog.text


async def test_aggregates_threads_coroutines_and_hooks_can_send_and_claim(on_sqlite):
    def use(label, outbox, work):
        outbox.send(Ring(label=label))
        work.claim("label", label)

    class Open(Command, subject="/doors/{door}"):
        door: str

    class Door(Aggregate, subject="/doors/{id}"):
        @creates
        def open(self, command: Open, outbox: Outbox, work: UnitOfWork) -> None:
            self.apply(Noted(label="open"))
            use("aggregate", outbox, work)

    class Block(Thing): ...

    @on_sqlite.domain.handle(blocking=True)
    def block(command: Block, outbox: Outbox, work: UnitOfWork):
        use("thread", outbox, work)

    async def coroutine(outbox, work):
        await asyncio.sleep(0)
        use("coroutine", outbox, work)
        work.before_commit(lambda: use("hook", outbox, work))

    on_sqlite.domain.include(Door)
    router = await on_sqlite.start(background=True)
    for command in (Open(door="d"), Block(), on_sqlite.act(coroutine)):
        await router.send(command)
    labels = {(await on_sqlite.next_ring()).command.label for _ in range(4)}
    assert labels == {"aggregate", "thread", "coroutine", "hook"}
    assert len(await router._engine.store.documents("claim:")) == 4


async def test_an_outbox_refuses_once_its_command_has_ended(on_sqlite):
    router, kept = await on_sqlite.start(), []
    await router.send(on_sqlite.act(lambda *both: kept.extend(both)))
    outbox, work = kept
    for late in (
        lambda: outbox.send(Ring()),
        lambda: outbox.cancel("k"),
        lambda: work.claim("a", 1),
    ):
        with pytest.raises(NonTransientException, match="ended"):
            late()


async def test_a_key_that_is_an_enum_equals_its_value(on_sqlite):
    router, keys = await on_sqlite.start(), Enum("Keys", {"HOLD": "hold"}, type=str)
    await on_sqlite.schedule(router, Ring(), key=keys.HOLD)
    await router.send(on_sqlite.cancelling("hold"))
    assert await leftovers(router) == []


def nested(depth):
    return [nested(depth - 1)] if depth else 0


async def test_what_cannot_be_sent_fails_the_command_and_says_why(on_sqlite):
    router, large = await on_sqlite.start(), Ring(label="x" * 1_000_000)
    unhandled = Charge(amount=1, card=Card(pin="hunter2"), notes=[])
    for command, options, problem in [
        (unhandled, {}, "has no command"),
        (Ring(), {"on_failure": unhandled}, "has no command"),
        (Ring, {}, "not the class Ring"),
        (Ring(thing=""), {}, "cannot send Ring"),
        (Ring(label=large.label * 2), {}, "--max-body-bytes"),
        (Ring(), {"at": datetime(2030, 1, 1)}, "with a zone"),
        (Ring(), {"after": 5}, "is a timedelta"),
        (Ring(), {"after": HOUR, "at": datetime.now(UTC)}, "not both"),
        (Ring(), {"after": timedelta.max}, "100 years"),
        (Ring(), {"at": datetime.max.replace(tzinfo=UTC)}, "100 years"),
        (Ring(), {"key": ""}, "key is empty"),
        (Ring(), {"key": ["k"]}, "must be text"),
        (Ring(), {"key": "é" * 101}, "the limit is 200"),
        (Ring(), {"metadata": ["a"]}, "is a mapping"),
        (Ring(), {"metadata": {"X-Wait-For": "a"}}, "rename it"),
        (Ring(), {"metadata": {"a": SecretStr("hunter2")}}, "is a secret"),
        (Ring(), {"metadata": {"a": float("nan")}}, "NaN"),
        (Ring(), {"metadata": {"a": "x" * 20_000}}, "over 16384 bytes"),
        (Ring(), {"metadata": {"a": nested(200)}}, "would not read back"),
    ]:
        with pytest.raises(NonTransientException, match=problem) as failure:
            await router.send(on_sqlite.sending(command, **options))
        assert not isinstance(failure.value, Rejected)
        assert "hunter2" not in str(failure.value)
    for action, problem in [
        (lambda outbox, _: [outbox.send(Ring()) for _ in range(MAX_SENDS + 1)], "1000 commands"),
        (lambda outbox, _: [outbox.cancel(str(n)) for n in range(MAX_SENDS + 1)], "1000 outbox"),
        (lambda outbox, _: [outbox.send(large) for _ in range(9)], "--max-event-bytes"),
    ]:
        with pytest.raises(NonTransientException, match=problem):
            await router.send(on_sqlite.act(action))
    assert (await router.events("/things/a"), await leftovers(router)) == ([], [])


async def test_an_outbox_that_is_full_can_still_replace_and_cancel(timers):
    def fill(outbox, _):
        for number in (*range(MAX_SENDS), 0):
            outbox.send(Ring(), key=str(number))
        outbox.cancel("1")

    router = await timers.start()
    await router.send(timers.act(fill))
    assert len(await waiting(router)) == MAX_SENDS - 1


async def test_eventsourcingdb_says_at_start_up_which_handlers_cannot_work(esdb2, caplog):
    async with Timers(esdb2) as timers:
        router = await timers.start(background=True)
        [said] = [each for each in caplog.messages if "Outbox" in each]
        assert all(name in said for name in ("act", "ring", "slow_ring"))
        for command in (timers.sending(Ring()), timers.cancelling("k")):
            with pytest.raises(NonTransientException, match="needs SQLite or PostgreSQL"):
                await router.send(command)
        assert await router.events("/things/a") == []
        await router.send(Ring())
        assert await rings(router) == ["ring"]
