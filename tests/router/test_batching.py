"""Group commit, the cache, snapshots and pruning: fast paths that must change no result."""

import asyncio
from dataclasses import dataclass

import pytest

from tests.support import bank
from tests.support.bank import Deposit, Deposited
from tests.support.postgres import sql
from worker import Command, Domain, NonTransientException, Publisher
from worker.stores.contract import Lookup


@dataclass(frozen=True)
class Total:
    value: int


class Add(Command, subject="/accounts/{account}"):
    account: str = "a1"


@pytest.fixture
def store(sql_store):
    return sql_store


def counting(replayed, **snapshots):
    domain = Domain("test")

    @domain.rebuild
    def added(total: Total | None, event: Deposited) -> Total:
        replayed.append(event)
        return Total((total.value if total else 0) + event.amount)

    @domain.handle
    def add(command: Add, publisher: Publisher[Total]) -> int:
        return publisher.publish(Deposited(amount=1)).value

    if snapshots:
        domain.snapshot(Total, **snapshots)
    return domain


@pytest.mark.parametrize("accounts", [1, 50])
async def test_commands_that_arrive_together_share_commits(start, accounts):
    router = await start(bank.domain)
    await asyncio.gather(*(router.send(Deposit(account=f"a{n % accounts}")) for n in range(100)))
    events = await router.events("/", recursive=True)
    assert len(events) == 100
    assert len({event.time for event in events}) <= 10


@pytest.mark.parametrize("sql_store", ["postgres"], indirect=True)
async def test_a_value_that_the_store_refuses_fails_no_neighbour(start, store):
    router = await start(bank.domain)
    table = f"{store.rpartition('=')[2]}.events"
    sql(store, f"ALTER TABLE {table} ADD CHECK (1 / ((payload ->> 'amount')::int - 13) < 9)")
    commands = [
        Deposit(account=name, amount=n) for name in "ab" for n in (1, 13 if name == "a" else 2, 3)
    ]
    ends = await asyncio.gather(*map(router.send, commands), return_exceptions=True)
    assert isinstance(ends.pop(1), NonTransientException)
    assert ends == [1, 4, 1, 3, 6]


@pytest.mark.parametrize(("cache_size", "applied"), [(2, 2), (1, 31)])
async def test_a_warm_subject_replays_only_what_is_new(start, cache_size, applied):
    replayed = []
    router = await start(counting(replayed), cache_size=cache_size)
    for _ in range(30):
        await router.send(Add())
    await router.send(Add(account="other"))
    replayed.clear()
    assert (await router.send(Add()), len(replayed)) == (31, applied)


async def test_a_long_history_loads_in_pages(start):
    router = await start(bank.domain)
    await asyncio.gather(*(router.send(Deposit()) for _ in range(2345)))
    assert await (await start(bank.domain)).send(Deposit()) == 2346


@pytest.mark.parametrize(
    ("version", "damage", "applied"), [(1, None, 2), (2, None, 27), (1, "{broken", 27)]
)
async def test_a_snapshot_is_used_only_if_this_code_wrote_it(start, version, damage, applied):
    replayed = []
    router = await start(counting([], every=5))
    for _ in range(26):
        await router.send(Add())
    store = router._engine.store
    [key] = await store.documents("snapshot:")
    if damage:
        await store.put(key, damage)
    cold = await start(counting(replayed, every=5, version=version))
    assert (await cold.send(Add()), len(replayed)) == (27, applied)


async def test_a_model_that_cannot_be_copied_is_replayed_each_time(start, domain):
    class Guarded:
        def __init__(self):
            self.generator, self.total = (n for n in ()), 0

    @domain.rebuild
    def added(state: Guarded | None, event: Deposited) -> Guarded:
        (state := state or Guarded()).total += 1
        return state

    @domain.handle
    def add(command: Add, publisher: Publisher[Guarded]) -> int:
        return publisher.publish(Deposited(amount=1)).total

    router = await start()
    assert await asyncio.gather(*(router.send(Add()) for _ in range(4))) == [1, 2, 3, 4]


async def test_receipts_are_pruned_unaided_and_a_repeat_then_runs_again(start):
    router = await start(bank.domain, receipt_days=0.1 / 86_400)
    await router.send(Deposit(), id="d1")
    async with asyncio.timeout(20):
        while (await router._engine.store.read(Lookup(receipts=["d1"]))).receipts:
            await asyncio.sleep(0.05)
    assert await router.send(Deposit(), id="d1") == 2


async def test_under_a_hot_subject_no_command_runs_out_of_retries(start):
    async def keep_sending(router):
        return [await router.send(Deposit()) for _ in range(40)]

    routers = [await start(bank.domain) for _ in range(4)]
    results = await asyncio.gather(*map(keep_sending, routers))
    assert sorted(balance for each in results for balance in each) == list(range(1, 161))
