"""A message or a saved state that overrides pydantic's JSON methods keeps its own form."""

import json

from pydantic import BaseModel, SecretStr

from worker import Aggregate, Command, Event, Publisher, creates, handles
from worker.codec.commands import command_codec
from worker.codec.states import StateCodec


class Write(Command, subject="/notes/1"): ...


class Read(Command, subject="/notes/1"): ...


def sealed(text):
    return json.dumps({"sealed": text[::-1]})


class SealsItself:
    def model_dump_json(self, **options):
        return sealed(super().model_dump_json(**options))

    @classmethod
    def model_validate_json(cls, text):
        return super().model_validate_json(json.loads(text)["sealed"][::-1])


async def test_an_event_writes_and_reads_itself(domain, start):
    class Written(SealsItself, Event):
        text: str

    @domain.rebuild
    def written(event: Written) -> str:
        return event.text

    @domain.handle
    def write(command: Write, publisher: Publisher[None]):
        publisher.publish(Written(text="abc"))

    @domain.handle
    def read(command: Read, text: str):
        return text

    router = await start()
    await router.send(Write())
    [event] = await router.events("/notes/1")
    assert event.payload == {"sealed": '}"cba":"txet"{'}
    assert await (await start()).send(Read()) == "abc"


async def test_a_saved_state_writes_and_reads_itself(domain, start):
    texts = set()

    @domain.include
    class Note(SealsItself, Aggregate, state_stored=True):
        text: str = ""

        @classmethod
        def model_validate_json(cls, text):
            texts.add(text)
            return super().model_validate_json(text)

        @creates
        def write(self, command: Write):
            self.text = "abc"

        @handles
        def read(self, command: Read):
            return self.text

    router = await start()
    await router.send(Write())
    assert await router.send(Read()) == "abc"
    assert texts == {sealed('{"text":"abc"}')}


def test_a_saved_state_that_writes_itself_keeps_unknown_fields():
    class Line(BaseModel):
        text: str

    class Note(Aggregate, state_stored=True):
        title: str | None = None
        lines: list[Line]

        def model_dump_json(self, **options):
            return super().model_dump_json(exclude_none=True, **options)

    codec = StateCodec(Note, own_methods=True)
    saved = {"lines": [{"text": "a", "bold": True}], "author": "Ann"}
    assert json.loads(codec.encode(codec.decode(json.dumps(saved)))) == saved


def test_a_command_writes_and_reads_itself():
    class Sealed(SealsItself, Write):
        text: str

    codec, text = command_codec(Sealed), sealed('{"text":"abc"}')
    assert codec.encode(Sealed(text="abc")).text == text
    assert codec.decode(text) == Sealed(text="abc")


def test_a_command_that_writes_itself_still_carries_its_secret():
    class LogIn(Write):
        token: SecretStr

        def model_dump_json(self, **options):
            return super().model_dump_json(exclude_none=True, **options)

    assert command_codec(LogIn).encode(LogIn(token="t1")).text == '{"token":"t1"}'
