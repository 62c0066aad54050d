"""A write model as JSON, stamped with the code that built it."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from hashlib import blake2b
from typing import Any

from pydantic import PydanticUserError, TypeAdapter

from worker.domain.errors import ConfigurationError
from worker.domain.parameters import name_of


class SnapshotFormat:
    """`code` is what the state depends on. A change to any of its modules changes the tag."""

    def __init__(self, cls: Any, every: int, version: int, code: Iterable[Any]) -> None:
        if every < 1:
            raise ConfigurationError(f"the snapshot of {name_of(cls)}: every= is at least 1")
        try:
            self._adapter = TypeAdapter[Any](cls)
        except PydanticUserError:
            raise ConfigurationError(
                f"{name_of(cls)} cannot be a snapshot; make it a dataclass or a pydantic model "
                "whose fields JSON can hold"
            ) from None
        self.every = every
        sources = sorted({_source(module) for module in set(map(inspect.getmodule, code))})
        self.tag = f"{version}.{blake2b(''.join(sources).encode(), digest_size=8).hexdigest()}"

    def encode(self, state: Any) -> str:
        """Raises ValueError if the state would not read back equal."""
        text = self._adapter.dump_json(state, round_trip=True, warnings="error").decode()
        if self.decode(text) != state:
            raise ValueError("it does not read back equal from JSON")
        return text

    def decode(self, text: str) -> Any:
        return self._adapter.validate_json(text)


def _source(module: Any) -> str:
    with suppress(OSError, TypeError):
        return inspect.getsource(module)
    return ""
