"""Readers. Their loans are kept in step with the books by a follow-up command."""

from worker import Command, Domain, Event, FollowUps, Publisher, Sourcing, SubjectCondition
from worker.examples.library.books import BookBorrowed, Label

domain = Domain("readers")


class RegisterReader(
    Command,
    name="library.register-reader",
    subject="/readers/{reader}",
    condition=SubjectCondition.PRISTINE,
):
    reader: Label
    name: str


class RecordLoan(Command, name="library.record-loan", subject="/readers/{reader}/loans"):
    reader: Label
    isbn: str


class ReaderRegistered(Event, name="example.library.reader-registered.v1"):
    name: str


class LoanRecorded(Event, name="example.library.loan-recorded.v1"):
    isbn: str


@domain.handle(sourcing=Sourcing.NONE)
def register(command: RegisterReader, publisher: Publisher[None]) -> str:
    publisher.publish(ReaderRegistered(name=command.name))
    return command.reader


@domain.handle(sourcing=Sourcing.NONE)
def record_loan(command: RecordLoan, publisher: Publisher[None]) -> None:
    publisher.publish(LoanRecorded(isbn=command.isbn))


@domain.subscribe(group="loans", subject="/books")
async def on_borrowed(event: BookBorrowed, follow_ups: FollowUps) -> None:
    await follow_ups.send(RecordLoan(reader=event.reader, isbn=event.isbn))
