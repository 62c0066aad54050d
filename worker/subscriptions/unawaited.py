"""Fails an event whose handler forgot an `await`, which would otherwise lose its work unseen."""

import time
from collections.abc import Coroutine
from inspect import CORO_CREATED, getcoroutinestate
from typing import Any, TypeVar

from worker.domain.errors import NonTransientException
from worker.domain.subscribers import Statement, Transaction

T = TypeVar("T")


class Calls:
    """The calls of one async method that a handler has made."""

    def __init__(self, method: str) -> None:
        self.checked_at = time.monotonic()
        """The calls are checked after each handler, so this is when the next one began."""
        self._method = method
        self._made: list[Coroutine[Any, Any, Any]] = []

    def add(self, call: Coroutine[Any, Any, T]) -> Coroutine[Any, Any, T]:
        self._made.append(call)
        return call

    def check_awaited(self, handler: str) -> None:
        self.checked_at = time.monotonic()
        if not self._made:
            return
        made, self._made = self._made, []
        forgotten = [each for each in made if getcoroutinestate(each) == CORO_CREATED]
        for each in forgotten:
            each.close()
        if forgotten:
            raise NonTransientException(
                f"{handler} called {self._method} without `await`, so that did nothing; await it"
            )


class WatchedTransaction(Transaction):
    def __init__(self, transaction: Transaction) -> None:
        self.calls = Calls("Transaction.execute()")
        self._transaction = transaction

    def execute(self, sql: str | Statement, *arguments: Any) -> Coroutine[Any, Any, list[Any]]:
        return self.calls.add(self._transaction.execute(sql, *arguments))

    def defer(self, sql: str | Statement, *arguments: Any) -> None:
        self._transaction.defer(sql, *arguments)
