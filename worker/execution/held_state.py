"""A write model's state as the router holds it between commands."""

from collections.abc import Sequence
from typing import Any

from worker.domain.records import EventRow
from worker.execution.immutability import is_immutable
from worker.execution.write_models import WriteModel


class HeldState:
    """No handler ever sees a held value that can change, so events are applied to it in place."""

    __slots__ = ("_last_immutable", "model", "value")

    def __init__(self, model: WriteModel, value: Any = None) -> None:
        self.model = model
        self.value = value
        self._last_immutable: Any = None
        """The next state mostly shares its parts with this one, and those need no second look."""

    def apply(self, rows: Sequence[EventRow], version: int) -> None:
        """`version` counts the events before these. After an error the state must be dropped."""
        self.value = self.model.replay(self.value, rows, version)

    def for_handler(self) -> Any:
        """A state that one attempt may change, or keep, without a trace. Raises NotCopyable."""
        # `model_copy` would carry what a handler has cached into the next state, where it is stale.
        if is_immutable(self.value, self._last_immutable, strict=True):
            self._last_immutable = self.value
            return self.value
        self._last_immutable = None
        return self.model.copy_mutable(self.value)

    def fork(self) -> "HeldState":
        """An independent one, to which uncommitted events can be applied. Raises NotCopyable."""
        fork = HeldState(self.model, self.for_handler())
        fork._last_immutable = self._last_immutable
        return fork
