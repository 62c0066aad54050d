"""The domain of the design's examples, with a command whose behaviour a test picks."""

import os
import signal
import time
from dataclasses import dataclass
from typing import Any

from worker import (
    Command,
    Domain,
    Envelope,
    Event,
    Publisher,
    Rejected,
    Sourcing,
    SubjectCondition,
    TransientException,
)

domain = Domain("bank")


class AccountCommand(Command, subject="/accounts/{account}"):
    account: str = "a1"


class Deposit(AccountCommand, name="deposit"):
    amount: int = 1
    note: str = ""


class Withdraw(AccountCommand, name="withdraw", condition=SubjectCondition.EXISTS):
    amount: int


class Echo(AccountCommand, name="echo"):
    value: Any = None


class Misbehave(AccountCommand, name="misbehave"):
    how: str
    until_attempt: int = 1000


class Deposited(Event, name="test.bank.deposited"):
    amount: int
    note: str = ""


class Withdrawn(Event, name="test.bank.withdrawn"):
    amount: int


class InsufficientFunds(Rejected): ...


@dataclass(frozen=True)
class Account:
    balance: int = 0


@domain.rebuild
def moved(account: Account | None, event: Deposited | Withdrawn) -> Account:
    change = event.amount if isinstance(event, Deposited) else -event.amount
    return Account((account or Account()).balance + change)


@domain.handle(sourcing=Sourcing.LOCAL)
def deposit(command: Deposit, publisher: Publisher[Account]) -> int:
    return publisher.publish(Deposited(amount=command.amount, note=command.note)).balance


@domain.handle(sourcing=Sourcing.LOCAL)
def withdraw(command: Withdraw, account: Account, publisher: Publisher[Account]) -> int:
    if command.amount > account.balance:
        raise InsufficientFunds(f"balance is {account.balance}", details={"has": account.balance})
    return publisher.publish(Withdrawn(amount=command.amount)).balance


@domain.handle
def echo(command: Echo, envelope: Envelope) -> Any:
    return {"value": command.value, "metadata": envelope.metadata, "user_id": envelope.user_id}


@domain.handle(sourcing=Sourcing.LOCAL)
def misbehave(command: Misbehave, publisher: Publisher[Account], envelope: Envelope) -> Any:
    publisher.publish(Deposited(amount=1, note=command.how))
    match command.how if envelope.attempt < command.until_attempt else "":
        case "crash":
            raise ValueError("a private detail")
        case "transient":
            raise TransientException("the rate service is down")
        case "ramble":
            raise ValueError("x" * 200_000)
        case "leak":
            raise ValueError("cannot reach postgresql://app:hunter2-secret@db/x")
        case "tell":
            raise Rejected(details={"urls": ["amqp://app:hunter2-secret@broker"]})
        case "exit":
            raise SystemExit(1)
        case "die":
            os.kill(os.getpid(), signal.SIGKILL)
        case "hang":
            time.sleep(600)
        case "opaque":
            return object()
        case "nan":
            return float("nan")
        case "huge":
            return "x" * 2_000_000
        case "surrogate":
            return "\ud800"
    return envelope.attempt
