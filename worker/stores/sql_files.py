"""Loads the SQL that ships with the package."""

import re
from functools import cache
from importlib.resources import files

from worker.domain.errors import ConfigurationError


@cache
def queries(dialect: str) -> dict[str, str]:
    """Each statement of queries.sql, by the `-- name:` line above it."""
    text = (files("worker.stores") / "sql" / dialect / "queries.sql").read_text("utf-8")
    _, *parts = re.split(r"(?m)^-- name: (\w+)\n", text)
    return {name: sql.strip() for name, sql in zip(parts[::2], parts[1::2], strict=True)}


@cache
def migrations(dialect: str) -> list[str]:
    """Forward-only scripts. The one at index n takes the schema from version n to n + 1."""
    folder = files("worker.stores") / "sql" / dialect
    names = sorted(file.name for file in folder.iterdir() if file.name[0].isdigit())
    return [(folder / name).read_text("utf-8") for name in names]


def pending_migrations(dialect: str, version: int, store: object, *, create: bool) -> list[str]:
    known = migrations(dialect)
    if version > len(known):
        raise ConfigurationError(
            f"{store} has schema version {version}, and this cqrs-worker knows only up to "
            f"{len(known)}; upgrade cqrs-worker"
        )
    if version < len(known) and not create:
        raise ConfigurationError(
            f"{store} holds no cqrs-worker schema of version {len(known)}; check --store, or "
            "create it with `cqrs-worker migrate`"
        )
    return known[version:]
