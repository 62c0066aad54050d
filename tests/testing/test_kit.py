"""worker.testing passes what is right, and says what is wrong."""

from datetime import UTC, datetime
from typing import Any

import pytest

from tests.support import bank
from tests.support.bank import Account, Deposit, Deposited, Withdraw, Withdrawn
from worker import (
    Aggregate,
    Clock,
    Command,
    Domain,
    Event,
    Publisher,
    Sourcing,
    SubjectCondition,
    SubjectIsOnEventId,
    applies,
    creates,
)
from worker.testing import On, Scenario

FUNDED = Scenario(bank.domain).given(Deposited(amount=10))


def test_the_past_is_events_a_state_or_commands():
    empty = Scenario(bank.domain)
    for past in (FUNDED, empty.given_state(Account(10)), empty.given(Deposit(amount=10))):
        then = past.when(Withdraw(amount=3), id="w1")
        then.then_events(Withdrawn(amount=3)).then_result(7).then_state(Account(7))
        then.then_events(On("/accounts/a1", Withdrawn, {"command_id": "w1"}))


def test_events_apply_to_a_state_that_is_given_after_them():
    FUNDED.given_state(Account(100)).when(Withdraw(amount=3)).then_state(Account(107))


def test_a_state_takes_no_event_id_and_adds_to_no_other_version():
    domain = Domain("test")
    domain.include(bank.domain)

    class Audit(bank.AccountCommand, expected_version="version"):
        version: int

    @domain.handle
    def audit(command: Audit, publisher: Publisher[Account]):
        first = SubjectIsOnEventId("/accounts/a1", 1)
        publisher.publish(Withdrawn(amount=1), preconditions=[first])

    start = Scenario(domain).given_state(Account(10), version=3)
    for past in (start, start.given_state(Account(1), subject="/accounts/a1/savings")):
        past.given(Deposited(amount=5)).when(Audit(version=4)).then_state(Account(14))


@pytest.mark.parametrize("sourcing", Sourcing)
def test_a_state_makes_its_subject_exist_for_every_handler(sourcing):
    domain = Domain("test")
    domain.include(bank.domain)

    class Greet(bank.AccountCommand, condition=SubjectCondition.EXISTS): ...

    @domain.handle(sourcing=sourcing)
    def greet(command: Greet): ...

    Scenario(domain).given_state(Account(10)).when(Greet()).then_events()
    elsewhere = Scenario(domain).given_state(Account(10), subject="/accounts/a2")
    elsewhere.when(Greet()).then_rejected("subject_missing")


async def test_it_works_inside_an_async_test_too():
    FUNDED.when(Withdraw(amount=11)).then_rejected(bank.InsufficientFunds, "balance is 10")


@pytest.mark.parametrize(
    ("amount", "expect", "shown"),
    [
        (3, lambda then: then.then_events(Withdrawn(amount=4)), r"-\s+amount=4\n\+\s+amount=3"),
        (3, lambda then: then.then_events(), r"\+\s+Withdrawn"),
        (3, lambda then: then.then_events(Deposited), "unexpected events"),
        (3, lambda then: then.then_events(Withdrawn, Withdrawn), "unexpected events"),
        (3, lambda then: then.then_events(On("below", Withdrawn)), "/accounts/a1/below"),
        (3, lambda then: then.then_events(On("", Withdrawn, {"by": "ada"})), "'by': 'ada'"),
        (3, lambda then: then.then_result(8), "- 8\n\\+ 7"),
        (3, lambda then: then.then_state(Account(8)), "balance=7"),
        (3, lambda then: then.then_rejected(), "but the command succeeded"),
        (11, lambda then: then.then_events(), "the command failed: InsufficientFunds"),
        (11, lambda then: then.then_rejected("other"), "insufficient_funds"),
        (11, lambda then: then.then_rejected(message="overdrawn"), "saying 'overdrawn'"),
    ],
)
def test_a_miss_is_shown_readably(amount, expect, shown):
    with pytest.raises(AssertionError, match=shown):
        expect(FUNDED.when(Withdraw(amount=amount)))


def test_dependencies_and_the_clock_can_be_replaced():
    domain, now = Domain("test"), datetime(2030, 1, 1, tzinfo=UTC)

    class Rates(dict): ...

    @domain.provide
    def rates() -> Rates:
        raise OSError("no network in tests")

    @domain.handle
    def quote(command: Deposit, rates: Rates, clock: Clock):
        return rates["EUR"], clock.now()

    scenario = Scenario(domain, dependencies={Rates: Rates(EUR=2)}, now=now)
    scenario.when(Deposit()).then_result((2, now))


class Open(Command, subject="/boxes/{box}"):
    box: Any = "b1"
    cheat: bool = False


class Opened(Event):
    size: Any = 1


class Box(Aggregate):
    size: int = 0

    @creates
    def open(self, command: Open):
        self.apply(Opened())
        self.size += command.cheat

    @applies
    def _opened(self, event: Opened):
        self.size = event.size


@pytest.fixture
def boxes():
    domain = Domain("test")
    domain.include(Box)
    return Scenario(domain)


def test_it_catches_state_that_replay_would_not_give(boxes):
    boxes.when(Open()).then_state(Box(size=1))
    with pytest.raises(AssertionError, match="changed outside an @applies method"):
        boxes.when(Open(cheat=True))


def test_it_catches_an_unusable_identifier(boxes):
    with pytest.raises(AssertionError, match="a float is not a usable identifier"):
        boxes.when(Open(box=1.5)).then_events(Opened)


@pytest.mark.parametrize("size", [range(2), object()])
def test_it_catches_an_event_that_does_not_survive_serialisation(size):
    domain = Domain("test")

    @domain.handle
    def open(command: Open, publisher: Publisher[None]):
        publisher.publish(Opened(size=size))

    with pytest.raises(AssertionError, match="Opened cannot be stored: size"):
        Scenario(domain).when(Open()).then_events(Opened)


def test_domains_may_include_each_other():
    domain, part = Domain("test"), Domain("part")
    domain.include(part).include(domain)

    @domain.handle
    def deposit(command: Deposit):
        return command.amount

    Scenario(domain).when(Deposit(amount=3)).then_result(3)
