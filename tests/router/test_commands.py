"""Subjects, conditions, sourcing and publishing."""

import asyncio
import threading
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from pydantic import ValidationError

from tests.support import bank
from worker import (
    Command,
    ConfigurationError,
    Domain,
    Event,
    NonTransientException,
    Publisher,
    Rejected,
    Router,
    Sourcing,
    SubjectCondition,
    TransientException,
)


class Note(Command, subject=lambda command: command.at):
    at: str
    below: tuple[str, ...] = ()


class Noted(Event): ...


@dataclass(frozen=True)
class Count:
    value: int


@pytest.fixture
def domain():
    domain = Domain("test")

    @domain.rebuild
    def count(before: Count | None, event: Noted) -> Count:
        return Count(before.value + 1 if before else 1)

    @domain.handle
    def note(command: Note, publisher: Publisher[Count]) -> list[int]:
        counts = [publisher.publish_relative(suffix, Noted()) for suffix in command.below]
        return [each.value for each in counts or [publisher.publish(Noted())]]

    return domain


async def test_events_are_applied_at_once_and_stored_under_relative_subjects(start):
    router = await start()
    assert await router.send(Note(at="/b", below=("pages/7", "x")), id="n1") == [1, 2]
    events = await router.events("/b", recursive=True)
    assert [(e.id, e.subject, e.type) for e in events] == [
        ("1", "/b/pages/7", "Noted"),
        ("2", "/b/x", "Noted"),
    ]
    assert events[0].metadata == {"command": "Note", "command_id": "n1", "correlation_id": "n1"}


@pytest.mark.parametrize(
    ("sourcing", "seen"), [(Sourcing.RECURSIVE, 3), (Sourcing.LOCAL, 1), (Sourcing.NONE, None)]
)
async def test_sourcing_picks_the_events(domain, start, sourcing, seen):
    class Look(Command, subject="/b/1"): ...

    @domain.handle(sourcing=sourcing)
    def look(count: Count | None, command: Look):
        return count and count.value

    router = await start()
    for subject in ("/b/1", "/b/1/a", "/b/1/a/b", "/b/10", "/b"):
        await router.send(Note(at=subject))
    assert await router.send(Look()) == seen


@pytest.mark.parametrize("sourcing", Sourcing)
async def test_a_violated_condition_is_a_rejection_under_any_sourcing(domain, start, sourcing):
    class Create(Command, subject="/b", condition=SubjectCondition.PRISTINE): ...

    class Change(Command, subject="/b", condition=SubjectCondition.EXISTS): ...

    @domain.handle(sourcing=sourcing)
    def create(command: Create, publisher: Publisher[Count]):
        publisher.publish(Noted())

    @domain.handle(sourcing=sourcing)
    def change(command: Change, publisher: Publisher[Count]):
        publisher.publish(Noted())

    router = await start()
    await router.send(Note(at="/b/below"))
    commands = (Change(), Create(), Create(), Change())
    ends = await asyncio.gather(*map(router.send, commands), return_exceptions=True)
    assert [end and end.code for end in ends] == ["subject_missing", None, "subject_exists", None]


async def test_a_handler_ignores_inheritance(start):
    class SpecialNote(Note): ...

    with pytest.raises(Rejected, match="no command 'SpecialNote'") as refusal:
        await (await start()).send(SpecialNote(at="/b"))
    assert refusal.value.code == "unknown_command"


@pytest.mark.parametrize(
    "how", ["crash", "transient", "exit", "opaque", "nan", "huge", "surrogate"]
)
async def test_nothing_is_written_if_a_handler_fails_or_its_result_cannot_be_sent(start, how):
    router = await start(bank.domain)
    with pytest.raises(TransientException if how == "transient" else NonTransientException):
        await router.send(bank.Misbehave(how=how))
    assert await router.events("/", recursive=True) == []
    assert await router.send(bank.Deposit()) == 1


async def test_nothing_is_written_if_a_rebuilder_raises(domain, start):
    @domain.rebuild
    def strict(count: Count, event: Noted) -> Count:
        assert count.value < 2
        return count

    router = await start()
    with pytest.raises(NonTransientException, match="AssertionError"):
        await router.send(Note(at="/b", below=("1", "2")))
    assert await router.events("/b", recursive=True) == []


@pytest.mark.parametrize(
    ("value", "segment"),
    [("a/b", "a%2Fb"), ("50%", "50%25"), ("a\nb\0", "a%0Ab%00"), ("ü '; --", "ü '; --")],
)
async def test_a_value_stays_one_segment(start, value, segment):
    router = await start(bank.domain)
    await router.send(bank.Deposit(account=value))
    assert [e.subject for e in await router.events("/", recursive=True)] == [f"/accounts/{segment}"]


@pytest.mark.parametrize(
    ("account", "cause"), [("", "must not be empty"), ("x" * 2000, "limit"), ("\ud800", "U\\+D800")]
)
async def test_an_unusable_subject_is_a_rejection(start, account, cause):
    with pytest.raises(Rejected, match=cause):
        await (await start(bank.domain)).send(bank.Deposit.model_construct(account=account))


def test_messages_are_frozen_and_leave_every_field_name_free():
    class Rename(Command, name="rename", subject="/people/{subject}"):
        name: str
        type: str = ""
        subject: str = ""
        first_seen: Decimal = Decimal(0)

    assert Rename(name="a", firstSeen=1) == Rename(name="a", first_seen=1)
    assert Noted(added_later=1) == Noted()
    with pytest.raises(ValidationError):
        Rename(name="a", unknown=1)
    with pytest.raises(ValidationError):
        Rename(name="a").name = "b"


async def test_a_command_past_its_deadline_does_not_start(start):
    router, now = await start(), datetime.now(UTC)
    with pytest.raises(Rejected, match="deadline") as refusal:
        await router.send(Note(at="/b"), deadline=now - timedelta(seconds=1))
    assert refusal.value.code == "expired"
    assert await router.send(Note(at="/b"), deadline=now + timedelta(hours=1)) == [1]


async def test_the_events_of_one_command_are_bounded(start):
    with pytest.raises(NonTransientException, match="--max-events"):
        await (await start()).send(Note(at="/b", below=("x",) * 10_001))


@pytest.mark.parametrize("blocking", [True, False])
async def test_only_a_blocking_handler_leaves_the_loop(domain, start, blocking):
    class Where(Command, subject="/b"): ...

    @domain.handle(blocking=blocking)
    def where(command: Where):
        return threading.get_ident()

    assert (await (await start()).send(Where()) != threading.get_ident()) is blocking


async def test_a_handler_that_holds_the_loop_is_named(domain, start, caplog):
    class Hog(Command, subject="/b"): ...

    @domain.handle
    def hog(command: Hog):
        threading.Event().wait(0.3)

    await (await start()).send(Hog())
    [warning] = [record.msg for record in caplog.records]
    assert (warning["event"], warning["handler"]) == ("handler.held_the_loop", "hog")


async def test_a_handler_that_hangs_times_out_and_frees_its_subject(domain, start):
    class Hang(Command, subject="/b"): ...

    @domain.handle
    async def hang(command: Hang):
        await asyncio.Event().wait()

    router = await start(handler_timeout=0.1)
    with pytest.raises(TransientException, match="did not finish"):
        await router.send(Hang())
    assert await router.send(Note(at="/b")) == [1]


async def test_a_router_must_be_opened(domain, sqlite):
    with pytest.raises(ConfigurationError, match="async with"):
        await Router(domain, sqlite).send(Note(at="/b"))


async def test_a_commands_own_model_dump_says_what_counts_as_a_repeat(domain, start):
    class Ping(Command, subject="/ping"):
        sent_at: int

        def model_dump(self, **options):
            return super().model_dump(exclude={"sent_at"}, **options)

    @domain.handle
    def ping(command: Ping):
        return command.sent_at

    router = await start()
    assert [await router.send(Ping(sent_at=n), id="p1") for n in (1, 2)] == [1, 1]
