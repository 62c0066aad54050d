"""Group commit and batched reads: whatever arrives during one round trip shares the next."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from worker.stores.contract import StoreRefused

Request = TypeVar("Request")
Answer = TypeVar("Answer")


class Batcher(Generic[Request, Answer]):
    """Never waits to fill a batch. Unless `together`, its requests go out side by side."""

    def __init__(
        self, send: Callable[[Sequence[Request]], Awaitable[Sequence[Answer]]], *, together: bool
    ) -> None:
        self._send = send
        self._together = together
        self._waiting: list[tuple[Request, asyncio.Future[Answer]]] = []
        self._task: asyncio.Task[None] | None = None

    def __call__(self, request: Request) -> asyncio.Future[Answer]:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[Answer] = loop.create_future()
        self._waiting.append((request, answer))
        self._task = self._task or loop.create_task(self._run())
        return answer

    async def close(self) -> None:
        if task := self._task:
            task.cancel()
            await asyncio.wait([task])

    async def _run(self) -> None:
        try:
            while self._waiting:
                batch, self._waiting = self._waiting, []
                if self._together:
                    await self._flush(batch)
                else:
                    await asyncio.gather(*(self._flush([each]) for each in batch))
        finally:
            self._task = None

    async def _flush(self, batch: list[tuple[Request, asyncio.Future[Answer]]]) -> None:
        try:
            answers = await self._send([request for request, _ in batch])
        except Exception as error:
            if isinstance(error, StoreRefused) and len(batch) > 1:
                # Halve until the bad value is alone, so that it fails no neighbour.
                await self._flush(batch[: len(batch) // 2])
                await self._flush(batch[len(batch) // 2 :])
                return
            for _, future in batch:
                if not future.done():
                    future.set_exception(error)
            return
        for (_, future), answer in zip(batch, answers, strict=True):
            if not future.done():
                future.set_result(answer)
