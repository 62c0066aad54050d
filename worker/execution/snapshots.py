"""A write model as JSON, stamped with the code that built it."""

import inspect
from contextlib import suppress
from functools import cached_property
from hashlib import blake2b
from typing import Any

from pydantic import PydanticUserError, TypeAdapter

from worker.codec.comparison import Path, helpers_of, is_record, parts_of, same
from worker.codec.errors import Unwritable
from worker.codec.plain_types import is_plain
from worker.codec.states import StateCodec
from worker.domain.aggregates import Aggregate
from worker.domain.annotations import is_subclass, name_of
from worker.domain.errors import ConfigurationError
from worker.execution.immutability import is_immutable
from worker.execution.sentinels import Sentinels


class SnapshotFormat:
    """`code` is what the state depends on. A change to any of its modules changes the tag."""

    def __init__(
        self, cls: Any, every: int, version: int, code: list[Any], sentinels: Sentinels
    ) -> None:
        if every < 1:
            raise ConfigurationError(f"the snapshot of {name_of(cls)}: every= is at least 1")
        try:
            TypeAdapter(cls)
        except PydanticUserError:
            raise ConfigurationError(
                f"{name_of(cls)} cannot be a snapshot; make it a dataclass or a pydantic model "
                "whose fields JSON can hold"
            ) from None
        self.every = every
        self._cls = cls
        self._sentinels = sentinels
        sources = sorted({_source(module) for module in set(map(inspect.getmodule, code))})
        classes = [each for each in code if isinstance(each, type) and each is not object]
        if not all(map(_is_known_to_be_plain, classes)) or is_subclass(cls, Aggregate):
            # Format 1 could build or save such a state wrongly, so its snapshots do not count.
            sources.append("format 2")
        self.tag = f"{version}.{blake2b(''.join(sources).encode(), digest_size=8).hexdigest()}"

    @cached_property
    def _codec(self) -> StateCodec:
        """It is built on first use, since the class may name one that is defined after start-up."""
        return StateCodec(self._cls)

    def encode(self, state: Any) -> str:
        """Raises Unwritable if the state would not read back as a replay builds it."""
        seen: set[int] = set()
        helpers: list[tuple[Path, dict[str, Any]]] = []
        for path, part in parts_of(state):
            if is_record(part) and self._sentinels.is_named(part):
                raise Unwritable(path, "is a named constant, and would read back as another object")
            if id(part) in seen and not is_immutable(part):
                raise Unwritable(path, "is also held elsewhere, and would read back as two objects")
            if is_record(part) or isinstance(part, list | dict | set):
                seen.add(id(part))
            if is_record(part) and (held := helpers_of(part)):
                helpers.append((path, held))
        text = self._codec.encode(state)
        if helpers:
            self._check_helpers_are_as_new(helpers, text)
        return text

    def _check_helpers_are_as_new(
        self, helpers: list[tuple[Path, dict[str, Any]]], text: str
    ) -> None:
        """The codec takes such an object for a lock or a client, but events may have changed it."""
        read = dict(parts_of(self.decode(text)))
        for path, held in helpers:
            for name, helper in held.items():
                if not same(helper, getattr(read.get(path), name, None)):
                    raise Unwritable((*path, name), "is no field, and what it holds would be lost")

    def decode(self, text: str) -> Any:
        return self._codec.decode(text)


def _is_known_to_be_plain(cls: type) -> bool:
    with suppress(PydanticUserError):
        return is_plain(cls)
    return False


def _source(module: Any) -> str:
    with suppress(OSError, TypeError):
        return inspect.getsource(module)
    return ""
