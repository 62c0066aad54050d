"""Finds the event that keeps killing workers, and blames no other.

A takeover proves nothing: the owner may have lost the store, or another handler may have killed it.
So a suspect runs with no other suspect in its process, under a note in the store. A worker that
survives takes its note back, and only the notes of dead ones remain. Where there is such a note,
all other events wait too, since one of them may have been the cause.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import partial

from worker.domain.errors import Poison
from worker.router.engine import Engine
from worker.stores.contract import DocumentIsAt, Step, Store

MAX_CRASHES = 3


def crash_notes_key(group: str, event_id: int | str) -> str:
    return f"crashes:{group}:{event_id}"


@dataclass
class Trial:
    has_run: bool = False
    """Set it if the event has run to its end, which shows that it caused no earlier death."""


class CrashDetector:
    """All groups of a worker share one."""

    def __init__(self, engine: Engine) -> None:
        self.others_may_run = asyncio.Event()
        """Events that are no suspects start only while this is set."""
        self.others_may_run.set()
        self._engine = engine
        self._others = 0
        self._others_ended = asyncio.Event()

    @contextmanager
    def unsuspected(self) -> Iterator[None]:
        self._others += 1
        try:
            yield
        finally:
            self._others -= 1
            if not self._others:
                self._others_ended.set()

    @asynccontextmanager
    async def suspected(self, group: str, event_id: int, *, hooks: bool) -> AsyncIterator[Trial]:
        """Raises Poison, and does not run the block, if too many workers have died in it."""
        engine, through_outages = self._engine, self._engine.store_access.through_outages
        key = crash_notes_key(group, f"{event_id}.on_park" if hooks else event_id)
        change_note = partial(_change_note, engine.store, key)
        async with engine.suspect_lock, AsyncExitStack() as stack:
            deaths = len(json.loads((await engine.store.document(key)).data or "[]"))
            if 0 < deaths < MAX_CRASHES:
                stack.callback(self.others_may_run.set)
                await self._stop_others()
            if await through_outages(partial(change_note, present=True)) >= MAX_CRASHES:
                mend = "mend its handler, and run `cqrs-worker groups unpark`"
                raise Poison(f"workers keep dying on event {event_id}; {mend}")
            trial = Trial()
            try:
                yield trial
            finally:
                await through_outages(
                    partial(change_note, present=False, clears_others=trial.has_run)
                )

    async def _stop_others(self) -> None:
        self.others_may_run.clear()
        while self._others:
            self._others_ended.clear()
            await self._others_ended.wait()


async def _change_note(
    store: Store, key: str, *, present: bool, clears_others: bool = False
) -> int:
    """Returns how many other workers have left a note. It is safe to repeat."""
    while True:
        document = await store.document(key)
        others = set(json.loads(document.data or "[]")) - {store.writer}
        if present and len(others) >= MAX_CRASHES:
            return len(others)
        writers = [*(() if clears_others else others), *([store.writer] if present else ())]
        notes = json.dumps(writers) if writers else None
        if await store.write(Step([DocumentIsAt(key, document.version)], documents={key: notes})):
            return len(others)
