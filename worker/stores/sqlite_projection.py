"""A projection's transaction on SQLite, on a connection of its own."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from pydantic_core import to_jsonable_python

from worker.stores.contract import Chain, ProjectionTransaction, Step, StoreUnavailable
from worker.stores.sqlite_transaction import Transaction

T = TypeVar("T")

_OWN_TABLES = {"store", "events", "event_ancestors", "receipts", "documents", "turns"}
_WRITES = (
    sqlite3.SQLITE_INSERT,
    sqlite3.SQLITE_UPDATE,
    sqlite3.SQLITE_DELETE,
    sqlite3.SQLITE_DROP_TABLE,
)
_OUTAGES = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)


class Projections:
    def __init__(self, connect: Callable[[], sqlite3.Connection], writer: str) -> None:
        self._connect, self._writer = connect, writer
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, "sqlite-projections")
        self._turn = asyncio.Lock()

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[ProjectionTransaction]:
        async with self._turn:
            connection = self._connection = self._connection or await self.run(self._connect)
            transaction = _Projection(self, connection, self._writer)
            try:
                await self.run(lambda: connection.execute("BEGIN IMMEDIATE"))
                yield transaction
            finally:
                transaction.open = False
                connection.interrupt()
                await self.run(connection.rollback)

    async def run(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _OUTAGES:
                raise StoreUnavailable(f"SQLite: {error}") from error
            raise

    async def close(self) -> None:
        if self._connection:
            await self.run(self._connection.close)
        self._connection = None
        self._thread.shutdown(wait=False)


class _Projection(ProjectionTransaction):
    def __init__(
        self, projections: Projections, connection: sqlite3.Connection, writer: str
    ) -> None:
        self._projections, self._connection, self._writer = projections, connection, writer

    async def _execute(self, sql: str, arguments: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        def run() -> list[tuple[Any, ...]]:
            self._check_not_rolled_back()
            self._connection.set_authorizer(_authorize)
            try:
                numbered = {str(n): _bindable(value) for n, value in enumerate(arguments, 1)}
                return self._connection.execute(sql, numbered).fetchall()
            except sqlite3.DatabaseError as error:
                if "not authorized" in str(error):
                    raise sqlite3.ProgrammingError(
                        f"a projection may not commit, or change {', '.join(sorted(_OWN_TABLES))}; "
                        "give its tables other names"
                    ) from None
                raise
            finally:
                self._connection.set_authorizer(None)

        return await self._projections.run(run)

    async def commit_with(self, step: Step) -> bool:
        def run() -> bool:
            self._check_not_rolled_back()
            [appended] = Transaction(self._connection, self._writer).append([Chain([step])])
            if appended.conflict is None:
                self._connection.commit()
            return appended.conflict is None

        return await self._projections.run(run)

    def _check_not_rolled_back(self) -> None:
        if not self._connection.in_transaction:
            raise sqlite3.ProgrammingError("an earlier statement rolled the transaction back")


def _bindable(value: Any) -> Any:
    """A UUID, Decimal, date or enum becomes what it is in an event's JSON."""
    return value if isinstance(value, bytes | float) else to_jsonable_python(value)


def _authorize(action: int, first: str | None, second: str | None, *_: object) -> int:
    table = second if action == sqlite3.SQLITE_ALTER_TABLE else first if action in _WRITES else None
    forbidden = action == sqlite3.SQLITE_TRANSACTION or table in _OWN_TABLES
    return sqlite3.SQLITE_DENY if forbidden else sqlite3.SQLITE_OK
