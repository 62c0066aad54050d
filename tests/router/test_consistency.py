"""The rules that money rests on, on every store. Races are forced, never hoped for."""

import asyncio
from dataclasses import dataclass, field

import pytest

from tests.support import bank
from tests.support.bank import Account, Deposit, Deposited, InsufficientFunds, Withdraw
from worker import (
    Command,
    ConcurrencyException,
    Domain,
    Publisher,
    RecordedEvent,
    Rejected,
    Sourcing,
    SubjectCondition,
    SubjectIsPopulated,
    UnitOfWork,
)


class Spend(Command, subject="/accounts/a1"):
    amount: int
    pocket: str = ""


@pytest.fixture
def store(any_store):
    return any_store


@pytest.fixture
def domain(gate):
    domain = Domain("test")
    domain.include(bank.domain)

    @domain.handle
    async def spend(command: Spend, account: Account, publisher: Publisher[Account]) -> int:
        await gate.wait()
        if command.amount > account.balance:
            raise InsufficientFunds
        event = bank.Withdrawn(amount=command.amount)
        if command.pocket:
            return publisher.publish_relative(command.pocket, event).balance
        return publisher.publish(event).balance if command.amount else account.balance

    return domain


@pytest.fixture
async def one(start):
    router = await start()
    await router.send(Deposit(amount=10))
    return router


@pytest.fixture
async def two(start, one):
    return await start()


async def test_a_conflict_is_decided_again_on_fresh_state(one, two, gate):
    assert await gate.race(one.send(Spend(amount=3)), two.send(Withdraw(amount=5))) == 2
    assert gate.passes == 2


async def test_new_subjects_in_one_subtree_conflict(one, two, gate):
    with pytest.raises(InsufficientFunds):
        await gate.race(
            one.send(Spend(amount=7, pocket="a")), two.send(Spend(amount=7, pocket="b"))
        )
    assert len(await one.events("/accounts", recursive=True)) == 2


async def test_a_neighbour_with_the_same_prefix_does_not_conflict(one, two, gate):
    assert await gate.race(one.send(Spend(amount=3)), two.send(Deposit(account="a10"))) == 7
    assert gate.passes == 1


@pytest.mark.parametrize(("amount", "balance"), [(15, 5), (0, 20)], ids=["rejection", "no-op"])
async def test_no_outcome_is_reported_on_stale_state(one, two, gate, amount, balance):
    assert await gate.race(one.send(Spend(amount=amount)), two.send(Deposit(amount=10))) == balance


async def test_the_cache_is_checked_against_the_store(one, two):
    assert await one.send(Deposit()) == 11
    assert await two.send(Withdraw(amount=11)) == 0
    with pytest.raises(InsufficientFunds):
        await one.send(Withdraw(amount=1))


async def test_a_lost_race_to_create_is_a_rejection(domain, start, gate):
    class Open(Command, subject="/accounts/a1", condition=SubjectCondition.PRISTINE): ...

    @domain.handle(sourcing=Sourcing.NONE)
    async def open(command: Open, publisher: Publisher[None]):
        await gate.wait()
        publisher.publish(Deposited(amount=0))

    one, two = await start(), await start()
    with pytest.raises(Rejected, match="already exists"):
        await gate.race(one.send(Open()), two.send(Open()))


async def test_a_handlers_own_precondition_guards_the_write(domain, start):
    class Gift(Command, subject="/accounts/a2"): ...

    @domain.handle
    def gift(command: Gift, publisher: Publisher[Account]):
        publisher.publish(Deposited(amount=1), preconditions=[SubjectIsPopulated("/accounts/a1")])

    router = await start()
    with pytest.raises(ConcurrencyException):
        await router.send(Gift())
    await router.send(Deposit())
    await router.send(Gift())
    assert len(await router.events("/accounts/a2")) == 1


async def test_a_repeat_is_answered_without_its_handler(one, two, gate):
    assert [await each.send(Spend(amount=3), id="s1") for each in (one, two, one)] == [7, 7, 7]
    assert gate.passes == 1


async def test_two_copies_racing_on_two_workers_commit_once(one, two, gate):
    copies = (each.send(Spend(amount=3), id="s1") for each in (one, two))
    assert await gate.race(*copies) == 7
    assert len(await one.events("/accounts/a1")) == 2


async def test_two_copies_in_one_batch_commit_once(one):
    assert await asyncio.gather(*(one.send(Deposit(), id="d1") for _ in range(3))) == [11] * 3


@pytest.mark.parametrize("other", [Deposit(amount=2), Deposit(account="a2"), Withdraw(amount=1)])
async def test_an_id_belongs_to_one_command(one, other):
    await one.send(Deposit(), id="d1")
    with pytest.raises(Rejected) as refusal:
        await one.send(other, id="d1")
    assert refusal.value.code == "id_reused"
    assert await one.send(Deposit(account="a1", amount=1), id="d1") == 11


async def test_a_caller_told_no_is_never_told_yes(one, two):
    for router in (one, two):
        with pytest.raises(InsufficientFunds, match="balance is 10") as refusal:
            await router.send(Withdraw(amount=15), id="w1")
        assert refusal.value.details == {"has": 10}
        await router.send(Deposit(amount=100))


async def test_outcomes_can_be_looked_up_by_id_and_by_subject(one):
    await one.send(Withdraw(amount=4), id="w1")
    with pytest.raises(Rejected):
        await one.send(Withdraw(amount=40), id="w2")
    outcome, last = await one.outcome("w1"), (await one.events("/accounts/a1"))[-1]
    assert (outcome.status, outcome.result) == ("ok", 6)
    assert outcome.events == [{"id": last.id, "subject": last.subject, "type": last.type}]
    assert await one.outcome("unknown") is None
    listed = [(each.command, each.status) for each in await one.commands("/accounts/a1")]
    assert listed == [("deposit", "ok"), ("withdraw", "ok"), ("withdraw", "rejected")]


async def test_one_subjects_commands_run_in_arrival_order(one):
    commands = [Withdraw(amount=11), Deposit(), Withdraw(amount=11), *[Deposit()] * 20]
    ends = await asyncio.gather(*map(one.send, commands), return_exceptions=True)
    assert isinstance(ends[0], InsufficientFunds)
    assert ends[1:] == [11, *range(21)]


async def test_other_subjects_never_wait(one, gate):
    held = await gate.hold(one.send(Spend(amount=1)))
    behind = asyncio.ensure_future(one.send(Deposit()))
    assert await one.send(Deposit(account="a2")) == 1
    assert not behind.done()
    gate.open()
    assert (await held, await behind) == (9, 10)


async def test_what_rests_on_a_lost_command_is_decided_again(one, two, gate):
    batch = [Spend(amount=10), Withdraw(amount=5)]

    async def both():
        return await asyncio.gather(*map(one.send, batch))

    assert await gate.race(both(), two.send(Deposit(amount=5))) == [5, 0]


async def test_a_handler_that_mutates_its_model_and_raises_leaves_no_trace(domain, start):
    @dataclass
    class Ledger:
        lines: list = field(default_factory=list)

    class Scribble(Command, subject="/accounts/a1"):
        fail: bool

    @domain.rebuild
    def entered(ledger: Ledger | None, event: Deposited) -> Ledger:
        (ledger := ledger or Ledger()).lines.append(event.amount)
        return ledger

    @domain.handle
    def scribble(command: Scribble, ledger: Ledger, publisher: Publisher[Ledger]):
        if command.fail:
            publisher.publish(Deposited(amount=99)).lines.append("scribble")
            raise Rejected
        return ledger.lines

    router = await start()
    await router.send(Deposit())
    commands = [Scribble(fail=fail) for fail in (False, True, False)]
    ends = await asyncio.gather(*map(router.send, commands), return_exceptions=True)
    assert ends[0] == ends[2] == await router.send(commands[0]) == [1]


async def test_a_model_that_reads_recorded_events_sees_only_committed_ones(domain, start):
    class Ids(tuple): ...

    class Stamp(Command, subject="/accounts/a1"): ...

    @domain.rebuild
    def ids(before: Ids | None, event: Deposited, recorded: RecordedEvent | None) -> Ids:
        return Ids((*(before or ()), recorded and recorded.id))

    @domain.handle
    def stamp(command: Stamp, publisher: Publisher[Ids]):
        return list(publisher.publish(Deposited(amount=1)))

    router = await start()
    results = await asyncio.gather(*(router.send(Stamp()) for _ in range(3)))
    first, second, _ = (event.id for event in await router.events("/accounts/a1"))
    assert results == [[None], [first, None], [first, second, None]]


async def test_an_attempt_lost_to_a_conflict_is_a_rollback(domain, start, gate):
    class Audit(Command, subject="/accounts/a1"): ...

    endings = []

    @domain.handle
    async def audit(command: Audit, publisher: Publisher[Account], unit: UnitOfWork):
        unit.after_commit(lambda: endings.append("commit"))
        unit.on_rollback(lambda: endings.append("rollback"))
        await gate.wait()
        publisher.publish(Deposited(amount=1))

    one, two = await start(), await start()
    await gate.race(one.send(Audit()), two.send(Deposit()))
    assert endings == ["rollback", "commit"]


async def test_text_with_a_nul_is_stored_whole(one):
    await one.send(Deposit(note="a\0b"), metadata={"correlation_id": "c\0"})
    assert (await one.events("/accounts/a1"))[-1].payload["note"] == "a\0b"
    assert (await one.send(bank.Echo(value="\0"), id="e"))["value"] == "\0"
    assert (await one.outcome("e")).result["value"] == "\0"
