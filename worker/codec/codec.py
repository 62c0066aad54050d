"""Writes a value, reads it back, and compares. Only a text that passes is handed on."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import PydanticUserError, RootModel, TypeAdapter, ValidationError
from pydantic_core import to_json

from worker.codec.class_tags import CLASS_KEY, loaded_class
from worker.codec.comparison import (
    SECRETS,
    Difference,
    class_of,
    differences,
    is_record,
    parts_of,
    zone_of,
)
from worker.codec.core_schemas import nodes_of
from worker.codec.errors import UnknownClass, Unwritable
from worker.codec.hint_application import Editor
from worker.codec.hints import Hint, Propose, converted, hint_for
from worker.codec.iterators import list_iterators
from worker.codec.plain_types import overrides
from worker.codec.readers import UNKNOWN_CLASS, Readers, Reading
from worker.codec.unknown_fields import unknown_fields, unknown_hints, with_unknown_fields
from worker.codec.writers import Tags, Writers, Writing

MISFITS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, OSError)
"""What a hint raises if it does not fit its value."""


class Encoded(NamedTuple):
    text: str
    hints: list[Hint]
    value: Any
    """What every reader will get: the same as what was given, and sharing nothing mutable."""


class Codec:
    """For stored values of one type. Readers and writers are built when they are first needed.

    With `own_methods`, a model that overrides `model_dump_json` or `model_validate_json` is written
    or read by that method.
    """

    def __init__(
        self,
        annotation: Any,
        *,
        by_alias: bool | None = False,
        keeps_unknown_fields: bool = False,
        own_methods: bool = False,
    ) -> None:
        self.annotation = annotation
        self._writes_itself = own_methods and overrides(annotation, "model_dump_json")
        self._reads_itself = own_methods and overrides(annotation, "model_validate_json")
        self._reading = Reading(stored=True, by_alias=by_alias)
        self._keeps_unknown_fields = keeps_unknown_fields
        self._readers, self._writers = Readers(), Writers()
        self._usual_reader = self._readers.validator(annotation, self._reading)
        kinds = {node.get("type") for node in nodes_of(dict(TypeAdapter(annotation).core_schema))}
        self._reads_iterators = "generator" in kinds
        self._may_get_iterators = self._reads_iterators or "any" in kinds

    def encode(self, value: Any) -> Encoded:
        """Raises Unwritable."""
        if self._may_get_iterators:
            list_iterators(value)
        if self._keeps_unknown_fields and (carried := _carried_hints(value)) is not None:
            # If a validator reads an old key, keeping that key would undo the change just made.
            with suppress(Unwritable):
                encoded = self._encode(value, (Tags.SUBCLASSES, Tags.ALL), unknown=True)
                return encoded._replace(hints=encoded.hints + carried)
        return self._encode(value, tuple(Tags), unknown=False)

    def decode(self, text: str, hints: Sequence[Hint] = ()) -> Any:
        """Raises ValidationError or UnknownClass."""
        value = self._read(text)
        editor = Editor(self._converted)
        for hint in hints:
            try:
                value = editor.apply(value, hint)
            except UnknownClass:
                raise
            except MISFITS:
                continue  # The class has changed since, or an upcaster has changed the value.
        return value

    def _encode(self, value: Any, attempts: Sequence[Tags], *, unknown: bool) -> Encoded:
        failures = []
        for tags in attempts:
            writing = Writing(value, tags, self._reading.by_alias, unknown)
            try:
                text = self._write(value, writing)
            except Exception as error:
                failures.append(not_json(value, error))
                continue
            try:
                return Encoded(text, *self._hints_between(value, self._read(text)))
            except Unwritable as failure:
                failures.append(failure)
            except Exception as error:
                failures.append(_unreadable(value, error))
        # With subclasses in place, what is still wrong is what the user has to mend.
        raise failures[-2]

    def _write(self, value: Any, writing: Writing) -> str:
        if not self._writes_itself:
            return self._writers.write(self.annotation, value, writing)
        options = {} if writing.by_alias is None else {"by_alias": writing.by_alias}
        text: str = value.model_dump_json(round_trip=True, **options)
        return with_unknown_fields(text, value) if writing.with_unknown_fields else text

    def _read(self, text: str) -> Any:
        read = self.annotation.model_validate_json if self._reads_itself else self._validated
        value = read(text)
        return list_iterators(value) if self._reads_iterators else value

    def _validated(self, text: str) -> Any:
        reading = self._reading
        if CLASS_KEY in text:
            reading = replace(reading, tags=True)
        else:
            with suppress(Exception):
                if self._keeps_unknown_fields:
                    return self._usual_reader.validate_json(text, extra="forbid")
                return self._usual_reader.validate_json(text)
        reading = replace(reading, keeps_unknown_fields=self._keeps_unknown_fields)
        # Constraints go only as a last resort, since they may tell a union's members apart.
        with suppress(Exception):
            return self._readers.validator(self.annotation, reading).validate_json(text)
        lenient = self._readers.validator(self.annotation, replace(reading, lenient=True))
        try:
            return lenient.validate_json(text)
        except ValidationError as error:
            for problem in error.errors(include_input=False):
                if problem["type"] == UNKNOWN_CLASS:
                    raise UnknownClass(problem["msg"]) from None
            with suppress(Exception):
                return self._readers.validator(self.annotation, Reading()).validate_json(text)
            raise

    def _hints_between(self, given: Any, read: Any) -> tuple[list[Hint], Any]:
        return hints_between(given, read, Editor(self._converted).apply, hint_or_class_for)

    def _converted(self, value: Any, kind: str, *arguments: Any) -> Any:
        if kind != "instance":
            return converted(value, kind, *arguments)
        try:
            codec = codec_of(loaded_class(*arguments), self._reading.by_alias)
        except PydanticUserError:
            raise TypeError("pydantic cannot read this class") from None
        return codec.decode(to_json(value).decode())


@lru_cache(maxsize=1024)
def codec_of(cls: type, by_alias: bool | None = False) -> Codec:
    return Codec(cls, by_alias=by_alias)


def hint_or_class_for(difference: Difference) -> Hint | None:
    """Names the class of an enum or a model that was read as plain JSON, as in an `Any` field."""
    path, given, read = difference
    cls = class_of(given)
    takes_a_tag = is_record(read) and not isinstance(read, RootModel)
    if (hint := hint_for(difference, hint_or_class_for)) or cls is class_of(read) or takes_a_tag:
        return hint
    if isinstance(given, SECRETS) or cls.__module__ in ("builtins", "__main__"):
        return None
    return [list(path), "instance", cls.__module__, cls.__qualname__]


def hints_between(
    given: Any,
    read: Any,
    apply: Callable[[Any, Hint], Any],
    propose: Propose,
) -> tuple[list[Hint], Any]:
    """The hints that make `read` the same as `given`, and `read` with them. Raises Unwritable."""
    hints: list[Hint] = []
    tried: set[str] = set()
    # One round mends the outermost differences, and so uncovers those inside them.
    while found := differences(given, read):
        for difference in found:
            hint = propose(difference)
            if hint is None or repr(hint) in tried:
                raise _changed(difference)
            try:
                read = apply(read, hint)
            except MISFITS:
                raise _changed(difference) from None
            hints.append(hint)
            tried.add(repr(hint))
    return hints, read


def _carried_hints(value: Any) -> list[Hint] | None:
    """The hints for its unknown fields; None if it has no such fields."""
    holders = [(path, part) for path, part in parts_of(value) if unknown_fields(part)]
    carried = [[[*path, *h[0]], *h[1:]] for path, part in holders for h in unknown_hints(part)]
    return carried if holders else None


def _changed(difference: Difference) -> Unwritable:
    path, given, read = difference
    ours, theirs = type(given).__name__, type(read).__name__
    if path and str(path[-1]).startswith("_"):
        problem = "is private, and would be lost; make it a field, or derive it in model_post_init"
    elif read is ...:
        problem = (
            "would be missing when it is read back; declare it as a field, and do not exclude it"
        )
    elif ours != theirs:
        problem = (
            f"is of type {ours}, and would read back as {theirs}; declare that type for it, "
            "and neither exclude it nor serialise it as something else"
        )
    elif isinstance(given, datetime | time) and zone_of(given) != zone_of(read):
        problem = "would lose its time zone; use a zoneinfo.ZoneInfo or a fixed offset"
    else:
        problem = (
            f"would read back as another {ours}; check that it is not excluded, and that its "
            "serializer loses nothing and its validators leave their own result alone"
        )
    return Unwritable(path, problem)


def _unreadable(value: Any, error: Exception) -> Unwritable:
    if isinstance(error, ValidationError):
        problem = error.errors(include_input=False)[0]
        mend = "give it a value of its declared type, and do not exclude it"
        return Unwritable(problem["loc"], f"would not read back ({problem['msg'][:200]}); {mend}")
    # Pydantic does not say where such an error arose. A class's own `__init__` is the usual place.
    parts = parts_of(value)
    path = next((at for at, part in parts if getattr(part, "__pydantic_custom_init__", False)), ())
    cause = f"a validator or an __init__ raises {type(error).__name__}; let it take the JSON form"
    return Unwritable(path, f"would not read back: {cause}")


def not_json(value: Any, error: Exception) -> Unwritable:
    """Pydantic does not say where it failed, so this looks for the innermost part that fails."""
    mend = "give it a type that JSON can hold, or a serializer and a validator"
    with suppress(RecursionError):
        failing = [(path, part) for path, part in parts_of(value) if not _is_json(part)]
        if failing:
            path, part = max(failing, key=lambda each: (not is_record(each[1]), len(each[0])))
            if isinstance(part, bytes):
                mend = 'set ser_json_bytes and val_json_bytes to "base64" in its model\'s config'
            return Unwritable(
                path, f"is of type {type(part).__name__}, which JSON cannot hold; {mend}"
            )
    return Unwritable((), f"cannot be written as JSON ({type(error).__name__}); {mend}")


def _is_json(value: Any) -> bool:
    try:
        to_json(value)
    except Exception:
        return False
    return True
