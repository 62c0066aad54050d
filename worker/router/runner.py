"""Calls users' code: in its command's context, within bounds, and never to the worker's harm."""

import asyncio
import inspect
import threading
import time
import types
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterable
from concurrent.futures import Future
from contextvars import Context, copy_context
from typing import Any

from worker.binding.handlers import Handler
from worker.domain.annotations import name_of
from worker.domain.errors import NonTransientException, TransientException
from worker.logs import get_logger
from worker.router.options import Options
from worker.router.submissions import Submission

log = get_logger(__name__)

_PLAIN_RESULTS = (type(None), int, str, bool)
_SLOW_SECONDS, _LONG_HOLD_SECONDS = 0.02, 0.25


class HandlerTimeout(TransientException):
    def __init__(self, seconds: float) -> None:
        super().__init__(f"the handler did not finish within {seconds:g} s (--handler-timeout)")


def call_user_code(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except BaseException as error:
        if isinstance(error, Exception | KeyboardInterrupt) and type(error) is not StopIteration:
            raise
        raise NonTransientException(f"the handler raised {error!r}") from error


async def await_user_code(awaitable: Awaitable[Any]) -> Any:
    try:
        return await awaitable
    except (Exception, KeyboardInterrupt, asyncio.CancelledError, GeneratorExit):
        raise
    except BaseException as error:  # SystemExit, or an extension's panic
        raise NonTransientException(f"the handler raised {error!r}") from error


@types.coroutine
def in_own_context(work: Coroutine[Any, Any, Any]) -> Generator[Any, Any, Any]:
    """Keeps the context variables that `work` sets from its caller, as a costlier task would."""
    context, thrown = copy_context(), None
    while True:
        try:
            if thrown is None:
                awaited = context.run(work.send, None)
            else:
                awaited = context.run(work.throw, thrown)
        except StopIteration as stop:
            return stop.value
        try:
            thrown = None
            yield awaited
        except BaseException as error:
            thrown = error


def check_unused_result(returned: object, who: str) -> None:
    """A command must not commit past a refusal that was never raised, or a check that never ran."""
    if inspect.iscoroutine(returned):
        returned.close()
        raise NonTransientException(f"{who} never awaited {returned.__qualname__}; write `await`")
    cls = returned if isinstance(returned, type) else type(returned)
    if issubclass(cls, BaseException):
        raise NonTransientException(
            f"{who} gave back the exception {cls.__name__}; write `raise` to refuse the command"
        )


async def bounded(running: asyncio.Future[Any], timeout: float) -> Any:
    """Does not wait for code that ignores its cancellation."""
    # This is `asyncio.wait` for one future, at a third of its cost.
    loop = running.get_loop()
    woken: asyncio.Future[None] = loop.create_future()

    def wake(_: object = None) -> None:
        if not woken.done():
            woken.set_result(None)

    timer = loop.call_later(timeout, wake)
    running.add_done_callback(wake)
    try:
        await woken
    finally:
        timer.cancel()
        finished = not running.cancel()
    if not finished:
        raise HandlerTimeout(timeout)
    if running.cancelled():
        raise NonTransientException("the handler raised CancelledError")
    return running.result()


class Runner:
    def __init__(self, options: Options) -> None:
        self.timeout = options.handler_timeout
        self._slow: set[Handler] = set()
        self._slow_turn = asyncio.Lock()

    async def call(
        self, submission: Submission, function: Callable[..., Any], *arguments: Any
    ) -> Any:
        """The handler or one of its hooks: in a thread if the handler is `blocking`."""
        if submission.handler.blocking:
            value = await bounded(
                in_thread(submission.handler.name, submission.context.copy(), function, arguments),
                self.timeout,
            )
        else:
            if submission.handler in self._slow:
                # Only one runs in each turn of the loop, so that commits and heartbeats go on.
                async with self._slow_turn:
                    await asyncio.sleep(0)
            value = self._on_the_loop(submission, function, arguments)
        if type(value) in _PLAIN_RESULTS or not inspect.isawaitable(value):
            return value
        return await bounded(
            asyncio.create_task(await_user_code(value), context=submission.context), self.timeout
        )

    def _on_the_loop(
        self, submission: Submission, function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> Any:
        started = time.monotonic()
        try:
            return submission.context.run(call_user_code, function, *arguments)
        finally:
            held = time.monotonic() - started
            if held > _SLOW_SECONDS:
                self._slow.add(submission.handler)
            elif self._slow:
                self._slow.discard(submission.handler)
            if held > _LONG_HOLD_SECONDS:
                submission.context.run(_warn_of_hold, submission.handler.name, held)

    async def notify(
        self, submission: Submission, hooks: Iterable[Callable[..., Any]], *arguments: Any
    ) -> None:
        """Run hooks whose errors must change nothing."""
        for hook in hooks:
            try:
                await self.call(submission, hook, *arguments)
            except Exception as error:
                submission.context.run(log.error, "hook.failed", hook=name_of(hook), exc_info=error)


def _warn_of_hold(handler: str, seconds: float) -> None:
    mend = "declare it with blocking=True, or make it async"
    log.warning("handler.held_the_loop", handler=handler, seconds=round(seconds, 2), mend=mend)


def in_thread(
    name: str, context: Context, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> asyncio.Future[Any]:
    outcome: Future[Any] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(context.run(call_user_code, function, *arguments))
        except Exception as error:
            outcome.set_exception(error)

    # A pool would not do: a handler that hangs would use up its thread and block a clean exit.
    threading.Thread(target=run, name=name, daemon=True).start()
    return asyncio.wrap_future(outcome)
