"""The codec for handlers' results.

A reply holds a result as plain JSON. A receipt also holds the hints that bring back its types, so
that the repeat of a command returns what the first call did.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence, Set
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from pydantic import PydanticUserError
from pydantic_core import from_json, to_json

from worker.codec.class_tags import full_name, loaded_class
from worker.codec.codec import codec_of, hints_between, not_json
from worker.codec.comparison import Difference, class_of, parts_of, secrets_in
from worker.codec.errors import Unwritable
from worker.codec.hint_application import Editor
from worker.codec.hints import Hint, converted, hint_for
from worker.codec.iterators import list_iterators

_MASK = b"**********"
_BUILTINS = (list, tuple, set, frozenset, dict, str, int, float)
_written_classes = WeakValueDictionary[str, type]()


class EncodedResult(NamedTuple):
    json: Any
    size: int
    hints: Sequence[Hint] = ()


def plain_json(value: Any, within: str = "") -> bytes:
    """Strict JSON, for what is declared to be no more than that. Raises Unwritable."""
    top = (within,) if within else ()
    try:
        text = to_json(value, by_alias=False, polymorphic_serialization=True)
    except ValueError as error:
        cls = value if isinstance(value, type) else type(value)
        if issubclass(cls, BaseException) and not within:
            mend = "write `raise` instead of `return`"
            raise Unwritable((), f"is the exception {cls.__name__}; {mend}") from None
        raise not_json({within: value} if within else value, error) from None
    if (_MASK in text or b'""' in text) and (secrets := secrets_in(value)):
        mend = "leave it out, or pass its get_secret_value() if the reader is to have it"
        raise Unwritable(top + secrets[0], f"is a secret, and would arrive as asterisks; {mend}")
    if b"NaN" in text or b"Infinity" in text or b"null" in text:
        for path, part in parts_of(value, top):
            if isinstance(part, float) and not math.isfinite(part):
                raise Unwritable(path, "is NaN or infinite, which JSON cannot hold; use None")
    return text


def encode_result(value: Any) -> EncodedResult:
    """Raises Unwritable."""
    if value is None or type(value) is bool or (type(value) is int and abs(value) < 2**63):
        return EncodedResult(value, 20)
    text = plain_json(list_iterators(value))
    try:
        # It is parsed as deep as it will lie in a receipt or a reply.
        json = from_json(b"[%b]" % text)[0]
    except ValueError as error:
        raise Unwritable((), f"would not read back as JSON ({error})") from None
    if type(value) is str:
        return EncodedResult(json, len(text))
    hints, _ = hints_between(value, from_json(text), Editor(_converted).apply, _hint_for)
    return EncodedResult(json, len(text), hints)


def decode_result(json: Any, hints: Sequence[Hint]) -> Any:
    """Raises UnknownClass, or ValueError if the result's class has changed since."""
    return reduce(Editor(_converted).apply, hints, from_json(to_json(json)))


def _hint_for(difference: Difference) -> Hint | None:
    path, given, cls = list(difference.path), difference.given, class_of(difference.given)
    if cls is bytes and isinstance(difference.read, str):
        return [path, "utf-8"]
    if cls is bytearray and isinstance(difference.read, str):
        return [path, "bytearray"]
    if _has_garbled_keys(given) and isinstance(difference.read, dict):
        keys = zip(difference.read, map(encode_result, given), strict=False)
        if not _has_garbled_keys(difference.read):
            return [path, "whole keys", {name: [key.json, key.hints] for name, key in keys}]
    if isinstance(given, Set) and isinstance(difference.read, list):
        # A member gets its type first, since a dict or a list cannot be put into a set.
        for place, (ours, theirs) in enumerate(zip(given, difference.read, strict=True)):
            if isinstance(theirs, dict | list) and type(ours) is not type(theirs):
                return _hint_for(Difference((*path, place), ours, theirs))
    if (hint := hint_for(difference, _hint_for)) or cls is type(difference.read):
        return hint
    if cls is defaultdict:
        return _factory_hint(path, given.default_factory)
    _written_classes[full_name(cls)] = cls
    try:
        text, hints, _ = codec_of(cls).encode(given)
    except PydanticUserError:
        extends_builtin = issubclass(cls, _BUILTINS)
        return [path, "subclass", cls.__module__, cls.__qualname__] if extends_builtin else None
    except Unwritable as failure:
        raise Unwritable([*path, *filter(None, [failure.field])], failure.problem) from None
    return [path, "class", cls.__module__, cls.__qualname__, text, hints]


def _factory_hint(path: list[Any], factory: Callable[[], Any] | None) -> Hint | None:
    """A function cannot be stored, but the value that it makes can."""
    if factory is None:
        return [path, "default"]
    made = factory()
    if getattr(made, "default_factory", None) is factory:
        return None
    encoded = encode_result(made)
    return [path, "default", encoded.json, encoded.hints]


def _has_garbled_keys(value: Any) -> bool:
    """JSON makes one text of a tuple and a word of None, so a hint must hold such keys in full."""
    return isinstance(value, dict) and any(isinstance(key, tuple | None) for key in value)


def _converted(value: Any, *conversion: Any) -> Any:
    match conversion:
        case ["utf-8"]:
            return value.encode()
        case ["bytearray"]:
            return bytearray(value.encode())
        case "default", *made:
            return defaultdict(partial(decode_result, *made) if made else None, value)
        case "whole keys", keys:
            return {decode_result(*keys[name]): each for name, each in value.items()}
        case "class", module, name, text, hints:
            return codec_of(_loaded(module, name)).decode(text, hints)
        case "subclass", module, name if issubclass(_loaded(module, name), _BUILTINS):
            return _loaded(module, name)(value)
    return converted(value, *conversion)


def _loaded(module: str, name: str) -> type:
    """A class that was defined in a function is known only to the process that wrote it."""
    return _written_classes.get(f"{module}.{name}") or loaded_class(module, name)
