"""The client for code without an event loop."""

import asyncio
import os
import threading
from collections.abc import Coroutine, Mapping
from datetime import datetime
from typing import Any, Self, TypeVar

from worker.amqp.client import DEFAULT_TIMEOUT, Client
from worker.domain.errors import ConfigurationError
from worker.domain.messages import Command

T = TypeVar("T")


class BlockingClient:
    """As `Client`, with `with` and without `await`. Threads may share one."""

    def __init__(self, broker: str | None = None, *, queue: str, wait: bool = True) -> None:
        self._client = Client(broker, queue=queue, wait=wait)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        started = threading.Event()

        async def serve() -> None:
            self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
            started.set()
            await self._stop.wait()
            await self._client.__aexit__()
            await asyncio.sleep(0)  # lets callers hear that it closed

        # A thread of its own keeps heartbeats going while callers do other things.
        self._thread = threading.Thread(
            target=lambda: asyncio.run(serve()), name="cqrs-client", daemon=True
        )
        self._process = os.getpid()
        self._thread.start()
        started.wait()
        try:
            self._run(self._client.__aenter__())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            loop, self._loop = self._loop, None
        if loop and self._process == os.getpid():
            loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()

    def send(
        self,
        command: Command,
        *,
        id: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        deadline: datetime | None = None,
        timeout: float | None = DEFAULT_TIMEOUT,
    ) -> Any:
        """Return the handler's result as JSON values, or raise what the command ended in."""
        return self.process(
            command, wait=True, id=id, metadata=metadata, deadline=deadline, timeout=timeout
        )

    def submit(
        self,
        command: Command,
        *,
        id: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        deadline: datetime | None = None,
        timeout: float | None = DEFAULT_TIMEOUT,
    ) -> str:
        """Return the command's id once the broker has it safely."""
        return self._run(
            self._client.submit(
                command, id=id, metadata=metadata, deadline=deadline, timeout=timeout
            )
        )

    def process(self, command: Command, *, wait: bool | None = None, **options: Any) -> Any:
        """`send` if `wait`, else `submit`, with their options."""
        return self._run(self._client.process(command, wait=wait, **options))

    def _run(self, call: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            if self._loop is None or self._process != os.getpid():
                call.close()
                raise ConfigurationError(
                    "the client is not open in this process; use `with BlockingClient(…) as client`"
                )
            running = asyncio.run_coroutine_threadsafe(call, self._loop)
        return running.result()
