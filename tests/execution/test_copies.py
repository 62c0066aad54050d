"""Handlers get copies: constants stay themselves in them, and changes to them leave no trace."""

from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import pytest
from pydantic import BaseModel

from worker import Command, Envelope, Event, Metadata, Publisher, Rejected


class Status:
    def __init__(self, *tags):
        self.tags = list(tags)


@dataclass
class Label:
    text: str


@dataclass(frozen=True)
class Frozen:
    held: Any


class Mutable(BaseModel):
    held: Any


class Statuses:
    LOST = Status()


LENT, MISSING, NEVER = Status("out"), object(), date(9999, 1, 1)
TABLE = {"new": Label("new"), "old": Frozen("old")}
CONSTANTS = [LENT, MISSING, NEVER, Statuses.LOST, *TABLE.values()]


class Lend(Command, subject="/book"): ...


class Look(Command, subject="/book"): ...


class Lent(Event): ...


@pytest.fixture
def lending(domain):
    @domain.handle
    def lend(command: Lend, publisher: Publisher[None]):
        publisher.publish(Lent())

    return domain


@pytest.mark.parametrize("model", [Frozen, Mutable])
async def test_a_sentinel_stays_itself_at_any_depth(lending, start, model):
    @lending.rebuild
    def lent(event: Lent) -> model:
        return model(held=[{"deep": Frozen((each,))} for each in CONSTANTS])

    @lending.handle
    def look(command: Look, book: model):
        held = [book.held.pop(0)["deep"].held[0] for _ in CONSTANTS]
        return [one is other for one, other in zip(held, CONSTANTS, strict=True)]

    router = await start()
    await router.send(Lend())
    for _ in range(2):
        assert await router.send(Look()) == [True] * len(CONSTANTS)


@pytest.mark.parametrize("slots", [False, True])
async def test_changing_a_shared_default_leaves_no_trace(lending, start, slots):
    @dataclass(slots=slots)
    class Book:
        loans: int = 0
        readers: list = field(default_factory=list)

    blank = Book()

    @lending.rebuild
    def lent(event: Lent) -> Book:
        return blank

    @lending.handle
    def look(command: Look, book: Book):
        book.loans += 1
        book.readers.append("ada")
        raise Rejected(f"{book.loans} {book.readers}")

    router = await start()
    await router.send(Lend())
    for _ in range(2):
        with pytest.raises(Rejected, match=r"1 \['ada'\]"):
            await router.send(Look())
    assert blank == Book()


class Draw(Command, subject="/book"):
    numbers: list[int]


async def test_every_attempt_and_interceptor_sees_what_was_sent(lending, start, gate):
    seen = []

    @lending.intercept
    def meddle(command: Draw):
        command.numbers.append(9)

    @lending.intercept
    def watch(command: Draw, envelope: Envelope):
        yield
        seen.extend([command.numbers, envelope.command.numbers])

    @lending.handle
    async def draw(command: Draw, metadata: Metadata, publisher: Publisher[None]):
        drawn = [command.numbers.pop(), metadata["tags"].pop()]
        await gate.wait()
        publisher.publish(Lent())
        return drawn

    one, other, command = await start(), await start(), Draw(numbers=[1, 2])
    sending = one.send(command, id="d1", metadata={"tags": ["a", "b"]})
    assert await gate.race(sending, other.send(Lend())) == [2, "b"]
    assert (gate.passes, command.numbers, seen) == (2, [1, 2], [[1, 2], [1, 2]])
    assert await one.send(Draw(numbers=[1, 2]), id="d1") == [2, "b"]


async def test_a_command_that_cannot_change_is_not_copied(domain, start):
    class Fixed(Command, subject="/book"):
        numbers: tuple[int, ...] = (1,)
        label: Frozen = Frozen("a")

    sent = Fixed()

    @domain.handle
    def fixed(command: Fixed):
        return command is sent

    assert await (await start()).send(sent)


class Loans(BaseModel, frozen=True):
    days: tuple[int, ...] = ()

    @cached_property
    def total(self):
        return sum(self.days)


async def test_what_a_handler_caches_on_a_frozen_state_leaves_no_trace(lending, start):
    @lending.rebuild
    def lent(event: Lent, book: Frozen | None) -> Frozen:
        loans = book.held if book else Loans()
        return Frozen(loans.model_copy(update={"days": (*loans.days, 7)}))

    @lending.handle
    def look(command: Look, book: Frozen):
        return book.held.total

    router = await start()
    for total in (7, 14):
        await router.send(Lend())
        assert await router.send(Look()) == total
