"""Sends an event handler's commands, under ids that are the same on every delivery."""

from collections.abc import Coroutine, Mapping
from itertools import count
from typing import Any

from pydantic_core import from_json

from worker.domain.errors import OutcomeUnknown
from worker.domain.messages import TRACE_KEYS, Command, Envelope
from worker.domain.records import EventRow
from worker.domain.subscribers import FollowUps
from worker.router.engine import Engine
from worker.stores.contract import StoreUnavailable
from worker.subscriptions.unawaited import Calls


class EngineFollowUps(FollowUps):
    def __init__(
        self, engine: Engine, cause: EventRow, prefix: str, epoch: int, propagate: tuple[str, ...]
    ) -> None:
        self._engine, self._cause, self._prefix, self._epoch = engine, cause, prefix, epoch
        self._inherited = ("correlation_id", *TRACE_KEYS, *propagate)
        self._numbers = count(1)
        self.calls = Calls("FollowUps.send()")

    def send(
        self, command: Command, *, metadata: Mapping[str, Any] | None = None
    ) -> Coroutine[Any, Any, Any]:
        return self.calls.add(self._send(command, metadata))

    async def _send(self, command: Command, metadata: Mapping[str, Any] | None) -> Any:
        id, origin = f"{self._prefix}:{next(self._numbers)}", from_json(self._cause.metadata)
        merged = {key: origin[key] for key in self._inherited if key in origin}
        merged |= {"causation_id": str(self._cause.id), **(metadata or {})}
        envelope = Envelope(command, id, id, merged, merged.get("correlation_id"))
        try:
            # After a rewind the cause may be lost, and its id, which is part of ours, used again.
            return await self._engine.send(envelope, epoch=self._epoch)
        except OutcomeUnknown as unknown:
            raise StoreUnavailable(str(unknown)) from None
