"""cqrs-worker, in both styles."""

import asyncio
import os
from dataclasses import dataclass

from worker import (
    Aggregate,
    Command,
    Domain,
    Event,
    Publisher,
    SubjectCondition,
    applies,
    creates,
    handles,
)

NAME = os.environ.get("CQRS_QUEUE", "bench")


class Open(
    Command, name="open", subject="/accounts/{account}", condition=SubjectCondition.PRISTINE
):
    account: int


class Deposit(
    Command, name="deposit", subject="/accounts/{account}", condition=SubjectCondition.EXISTS
):
    account: int
    amount: int = 1


class Opened(Event, name="opened"): ...


class Deposited(Event, name="deposited"):
    amount: int


@dataclass(frozen=True)
class Account:
    balance: int


base = Domain(NAME)


@base.rebuild
def opened(event: Opened) -> Account:
    return Account(0)


@base.rebuild
def deposited(account: Account, event: Deposited) -> Account:
    return Account(account.balance + event.amount)


@base.handle
def open_account(command: Open, publisher: Publisher[Account]) -> int:
    return publisher.publish(Opened()).balance


def deposit(command: Deposit, publisher: Publisher[Account]) -> int:
    return publisher.publish(Deposited(amount=command.amount)).balance


async def deposit_slowly(command: Deposit, publisher: Publisher[Account]) -> int:
    await asyncio.sleep(0.02)
    return deposit(command, publisher)


def _with(handler) -> Domain:
    domain = Domain(NAME)
    domain.include(base)
    domain.handle(handler)
    return domain


functions, slow, snapshots = _with(deposit), _with(deposit_slowly), _with(deposit)
snapshots.snapshot(Account)
aggregates = Domain(NAME)


@aggregates.include
class AccountAggregate(Aggregate):
    balance: int = 0

    @creates
    def open(self, command: Open) -> None:
        self.apply(Opened())

    @handles
    def deposit(self, command: Deposit) -> int:
        self.apply(Deposited(amount=command.amount))
        return self.balance

    @applies
    def _deposited(self, event: Deposited) -> None:
        self.balance += event.amount
