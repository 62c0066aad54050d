"""Every setting is a flag, a CQRS_* variable and a line of a .env file, in that order of rank."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from dotenv import dotenv_values
from pydantic import BeforeValidator, Field
from pydantic_settings import BaseSettings, SettingsConfigDict

from worker import redaction
from worker.domain.errors import ConfigurationError


def load_env_file(path: Path = Path(".env")) -> None:
    """Into the environment, where the user's own providers find it too."""
    if not path.is_file():
        return
    utf16 = path.read_bytes()[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        values = dotenv_values(path, interpolate=False, encoding="utf-16" if utf16 else "utf-8-sig")
    except UnicodeError:
        raise ConfigurationError(f"{path} is not UTF-8; save it as such") from None
    for name, value in values.items():
        if value is not None:
            os.environ.setdefault(name, value)


def _secret(value: str | None, file: Path | None) -> str | None:
    if file is not None:
        try:
            value = file.read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            raise ConfigurationError(f"the password file {file} cannot be read: {error}") from None
    redaction.remember(value or "")
    return value


def _seconds(text: Any) -> Any:
    try:
        delays = [float(each) for each in str(text).split(",") if each.strip() not in ("", "none")]
    except ValueError:
        delays = [0]
    if not all(0.001 <= delay <= 30 * 86_400 for delay in delays):
        raise ValueError("give seconds from 0.001 to 30 days, like 1,5,25,125, or 'none'")
    return text


class _Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="CQRS_",
        env_ignore_empty=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )


class BrokerSettings(_Settings):
    broker: str = Field(default="amqp://localhost", repr=False)
    """The broker's URL, or several separated by commas."""
    broker_password: str | None = Field(default=None, repr=False)
    """Replaces the password in the URL."""
    broker_password_file: Path | None = None
    """A file that holds that password."""
    queue: str | None = None
    """The main queue. A worker's default is DOMAIN.commands."""

    def broker_secret(self) -> str | None:
        return _secret(self.broker_password, self.broker_password_file)


class StoreSettings(_Settings):
    store: str | None = Field(default=None, repr=False)
    """sqlite:///FILE, postgresql://… or esdb://…. A worker's default is sqlite:///DOMAIN.db."""
    store_password: str | None = Field(default=None, repr=False)
    """Replaces the password or token in the URL."""
    store_password_file: Path | None = None
    """A file that holds that password or token."""

    def store_secret(self) -> str | None:
        return _secret(self.store_password, self.store_password_file)


class ServiceSettings(StoreSettings, BrokerSettings):
    retry_delays: Annotated[str, BeforeValidator(_seconds)] = "1,5,25,125"
    """Seconds to wait before each retry of a transient failure, or 'none'."""

    def delays(self) -> list[float]:
        return [
            float(each) for each in self.retry_delays.split(",") if each.strip() not in ("", "none")
        ]


class WorkerSettings(ServiceSettings):
    partitions: int = Field(default=0, ge=0, le=1024)
    """Keep each subject's commands in order across workers, with this many queues."""
    processes: int = Field(default=1, ge=1, le=256)
    """Run this many workers under one supervisor."""
    publish_events: bool = False
    """Publish every committed event to the exchange DOMAIN.events."""
    http: str | None = None
    """Serve /healthz, /readyz and /metrics on HOST:PORT."""
    reload: bool = False
    """Restart when a Python file under the current folder changes."""
    categories: str | None = None
    """Consume only these, separated by commas; 'default' is the main queue."""
    prefetch: int = Field(default=256, ge=1, le=65_535)
    """Messages held at once from each queue."""
    concurrency: int = Field(default=64, ge=1)
    """Async or blocking handlers running at once."""
    handler_timeout: float = Field(default=30, gt=0)
    """Seconds before a handler counts as a transient failure."""
    drain_timeout: float = Field(default=25, ge=0)
    """Seconds that a stopping worker gives the commands it holds."""
    conflict_attempts: int = Field(default=10, ge=1)
    """Decisions after which a conflict counts as a transient failure."""
    cache_size: int = Field(default=10_000, ge=0)
    """Write models kept in memory."""
    receipt_days: float = Field(default=7, ge=0, le=36_500)
    """Days for which a repeated id is recognised; 0 is for ever."""
    group_lease: float = Field(default=5, gt=0)
    """Seconds without progress before another worker takes over a group."""
    drop_answered_rejections: bool = False
    """Make no dead letter of a rejection whose reply was delivered."""
    queues_as_found: bool = False
    """Use existing queues whatever their arguments."""
    take_over: bool = False
    """Take over an idle queue that belongs to another store or number of partitions."""
    max_body_bytes: int = Field(default=1024 * 1024, ge=1)
    """The largest command."""
    max_depth: int = Field(default=64, ge=1, le=190)
    """The deepest nesting in a command."""
    max_events: int = Field(default=10_000, ge=1)
    """The most events from one command."""
    max_event_bytes: int = Field(default=8 * 1024 * 1024, ge=1)
    """The most bytes in all events of one command."""
    max_result_bytes: int = Field(default=1024 * 1024, ge=1)
    """The largest result."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """At debug, each success is logged too."""
    log_format: Literal["auto", "text", "json"] = "auto"
    """Auto is text on a terminal, and JSON elsewhere."""
