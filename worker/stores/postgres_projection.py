"""A projection's transaction on PostgreSQL."""

from typing import Any

from worker.stores.contract import Chain, ProjectionTransaction, Step, StoreUnavailable
from worker.stores.postgres_batches import encode_chains
from worker.stores.postgres_pool import Connection

_CHECKPOINT_MOVED = "CQ001"
_OUTAGE_CLASSES = ("08", "53", "57P", "25P03")


class PostgresProjection(ProjectionTransaction):
    def __init__(self, connection: Connection, sql: dict[str, str], writer: str) -> None:
        self._connection, self._sql, self._writer = connection, sql, writer

    async def _execute(self, sql: str, arguments: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        try:
            return [tuple(row) for row in await self._connection.fetch(sql, *arguments)]
        except Exception as error:
            raise self._sorted(error) from error.__cause__

    async def commit_with(self, step: Step) -> bool:
        await self._execute(
            self._sql["stage_checkpoint"], (self._writer, encode_chains([Chain([step])]))
        )
        try:
            await self._connection.execute(self._sql["commit_projection"])
        except Exception as error:
            if getattr(error, "sqlstate", None) == _CHECKPOINT_MOVED:
                return False
            raise self._sorted(error) from error.__cause__
        return True

    def _sorted(self, error: Exception) -> Exception:
        """A mistake in the user's SQL must not pass for an outage."""
        state = str(getattr(error, "sqlstate", None) or "")
        if self._connection.is_closed() or state.startswith(_OUTAGE_CLASSES):
            return StoreUnavailable(f"PostgreSQL: {error}")
        return error
