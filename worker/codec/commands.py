"""The codec for commands. Their senders are not trusted, so every validator has its say."""

import zlib
from base64 import b64decode, b64encode
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import from_json, to_json

from worker.codec.class_tags import CLASS_KEY, loaded_class
from worker.codec.codec import MISFITS, Codec, Encoded, codec_of, hint_or_class_for, hints_between
from worker.codec.comparison import parts_of, secrets_in
from worker.codec.errors import Unwritable
from worker.codec.hint_application import Editor
from worker.codec.hints import Hint, converted
from worker.codec.plain_types import PlainFields, is_plain
from worker.codec.readers import Reading
from worker.codec.revalidation import revalidate
from worker.codec.writers import Tags, Writing

# Hints travel in a header, and a message's headers may have 64 KiB in all.
_MAX_UNPACKED_BYTES = 4 * 1024
_MAX_PACKED_BYTES = 48 * 1024
_MAX_HINTS_BYTES = 2 * 1024 * 1024


class MisfitHint(Exception):
    """A hint does not fit the value that it points to."""


class CommandCodec(Codec):
    def __init__(self, cls: type[BaseModel], *, by_alias: bool = False) -> None:
        cls.model_rebuild()
        super().__init__(cls, by_alias=by_alias, own_methods=True)
        self._may_hold_secrets = not is_plain(cls)
        self._plain = PlainFields(cls)
        self._own_reader = cls.__pydantic_validator__

    def encode(self, value: Any) -> Encoded:
        if text := self._plain.text_of(value):
            return Encoded(text, [], value)
        encoded = self._encode_somehow(value)
        return encoded._replace(hints=_packed(encoded.hints + _unset_hints(value)))

    def decode(self, text: str, hints: Sequence[Hint] = ()) -> Any:
        """Raises ValidationError, or MisfitHint."""
        value = self._read(text)
        if not hints:
            return value
        try:
            return self._with_hints(value, _unpacked(hints))
        except (*MISFITS, RecursionError, zlib.error):
            raise MisfitHint from None

    def secret_keys(self, command: BaseModel, body: dict[str, Any]) -> list[str]:
        """The keys of the body that may hold one of the command's secrets."""
        if not (self._may_hold_secrets and (secrets := secrets_in(command))):
            return []
        holders = {path[0] for path in secrets}
        fields = type(command).model_fields.items()
        harmless = {key for n, field in fields if n not in holders for key in (n, field.alias)}
        harmless -= {key for n, field in fields if n in holders for key in (n, field.alias)}
        return sorted(body.keys() - harmless)

    def _encode_somehow(self, value: Any) -> Encoded:
        try:
            return super().encode(value)
        except Unwritable:
            # The worker looks for aliases first, and one field's name may be another's alias.
            with suppress(Unwritable):
                return Codec.encode(command_codec(self.annotation, by_alias=True), value)
            if not self._is_invalid_now(value):
                raise
        # It may be the repeat of a command that was valid once. The worker refuses it, or
        # answers from its receipt.
        return codec_of(self.annotation).encode(value)

    def _write(self, value: Any, writing: Writing) -> str:
        # The class's own method masks secrets and writes no tags, so it gets only the first try.
        if writing.tags is Tags.NONE:
            return super()._write(value, writing)
        return self._writers.write(self.annotation, value, writing)

    def _validated(self, text: str) -> Any:
        # Only the message's type chooses the command's own class.
        if CLASS_KEY in text and not _is_tagged(from_json(text)):
            reader = self._readers.validator(self.annotation, Reading(tags=True))
            return reader.validate_json(text, by_name=True)
        return self._own_reader.validate_json(text, by_name=True)

    def _hints_between(self, given: Any, read: Any) -> tuple[list[Hint], Any]:
        hints, _ = hints_between(given, read, Editor(_converted).apply, hint_or_class_for)
        return hints, self._with_hints(read, hints)

    def _with_hints(self, read: Any, hints: Sequence[Hint]) -> Any:
        editor, value = Editor(_converted), read
        for hint in hints:
            value = editor.apply(value, hint)
        if any(hint[1] != "unset" for hint in hints):
            revalidate(read, value, editor.changed)
        return value

    def _is_invalid_now(self, value: Any) -> bool:
        with suppress(Exception):
            try:
                self._read(codec_of(self.annotation).encode(value).text)
            except ValidationError:
                return True
        return False


def _is_tagged(body: Any) -> bool:
    return isinstance(body, dict) and CLASS_KEY in body


def _converted(value: Any, kind: str, *arguments: Any) -> Any:
    """Of all the classes that are loaded, a message may name only an enum."""
    if kind != "instance":
        return converted(value, kind, *arguments)
    if not issubclass(cls := loaded_class(*arguments), Enum):
        raise TypeError("it is no enum")
    return {to_json(member.value): member for member in cls}[to_json(value)]


def _packed(hints: list[Hint]) -> list[Hint]:
    if len(text := to_json(hints)) <= _MAX_UNPACKED_BYTES:
        return hints
    packed = b64encode(zlib.compress(text)).decode()
    if len(packed) > _MAX_PACKED_BYTES or len(text) > _MAX_HINTS_BYTES:
        problem = "holds too many values that JSON alone cannot describe; send fewer at a time"
        raise Unwritable(hints[len(hints) // 2][0][:1], problem)
    return [[[], "packed", packed]]


def _unpacked(hints: Sequence[Hint]) -> Sequence[Hint]:
    match hints:
        case [[[], "packed", packed]]:
            text = zlib.decompressobj().decompress(b64decode(packed), _MAX_HINTS_BYTES)
            return list(from_json(text))
    return hints


def _unset_hints(command: Any) -> list[Hint]:
    """A handler that updates only the fields which were set must not take None for a value."""
    hints: list[Hint] = []
    models = [(path, part) for path, part in parts_of(command) if isinstance(part, BaseModel)]
    sets = [path for path, part in parts_of(command) if isinstance(part, set | frozenset)]
    for path, model in models:
        unset = [n for n, v in vars(model).items() if v is None and n not in model.model_fields_set]
        if unset and not any(path[: len(each)] == each for each in sets):
            hints.append([list(path), "unset", *unset])
    return hints


@lru_cache(maxsize=4096)
def command_codec(cls: type[BaseModel], *, by_alias: bool = False) -> CommandCodec:
    return CommandCodec(cls, by_alias=by_alias)
