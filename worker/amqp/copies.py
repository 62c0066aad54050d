"""The properties of a message that is published again. Its body is never touched."""

import traceback
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from worker.amqp.connection import Channel
from worker.amqp.properties import PERSISTENT, Properties, encode_properties, encode_value
from worker.amqp.wire import (
    ATTEMPT,
    DIRECT_REPLY,
    IDEMPOTENCY_KEY,
    USER_ID,
    Request,
    sender_of,
)
from worker.domain.errors import Rejected
from worker.ops.logs import printable, shortened, worker_name
from worker.ops.secrets import redact
from worker.router.jobs import Result

DELIVERY_COUNT = "x-delivery-count"
CAUSE = "x-cqrs-"
"""What the names of a dead letter's cause headers start with."""

_STALE = (
    DELIVERY_COUNT,
    "x-acquired-count",
    "x-death",
    "x-first-death-",
    "x-last-death-",
    USER_ID,
    ATTEMPT,
)
# The broker adds headers of its own when it moves a message out of a retry queue.
_BROKER_RESERVE = 2048


def copy_of(original: Properties, channel: Channel, extra: dict[str, Any]) -> Properties:
    """Always publishable. Whatever the broker would act on again becomes plain information."""
    login = channel.connection.login
    headers = {k: v for k, v in original.headers.items() if not k.startswith(_STALE)} | extra
    for name in ("CC", "BCC"):
        if name in headers:
            headers[f"{CAUSE}original-{name.lower()}"] = headers.pop(name)
    if original.expiration is not None:
        headers[f"{CAUSE}original-expiration"] = original.expiration
    if sender := sender_of(original, login):
        headers[USER_ID] = sender
    copy = replace(
        original,
        headers=headers,
        delivery_mode=PERSISTENT,
        expiration=None,
        user_id=login if sender else None,
        reply_to=None if original.reply_to == DIRECT_REPLY else original.reply_to,
    )
    _fit(copy, channel.max_properties_size - _BROKER_RESERVE)
    return copy


def _fit(copy: Properties, budget: int) -> None:
    if (excess := len(encode_properties(copy)) - budget) <= 0:
        return
    sizes = {name: len(name) + len(encode_value(value)) for name, value in copy.headers.items()}

    def dispensable_first(name: str) -> tuple[bool, int]:
        essential = name.startswith(CAUSE) or name == IDEMPOTENCY_KEY
        return essential and sizes[name] < budget // 8, -sizes[name]

    dropped = 0
    for name in sorted(sizes, key=dispensable_first):
        if excess <= 0:
            break
        del copy.headers[name]
        excess, dropped = excess - sizes[name], dropped + 1
    copy.headers[f"{CAUSE}dropped-headers"] = dropped


def cause_of(request: Request, result: Result, queue: str) -> dict[str, Any]:
    """The headers that say why a message is a dead letter."""
    error, failure = result.error, result.outcome.error
    assert error is not None and failure is not None
    rejected = isinstance(error, Rejected)
    message = failure["message"] if rejected else traceback.format_exception_only(error)[0].strip()
    cause = {
        "status": result.outcome.status,
        "code": _tidy(failure["code"], 255),
        "message": _tidy(message, 1000),
        "traceback": "" if rejected else _tidy("".join(traceback.format_exception(error)), 8000),
        "id": request.id or "",
        "command": request.name or "",
        "subject": request.subject or "",
        "attempts": max(result.attempts, request.attempt),
        "queue": queue,
        "worker": worker_name(),
        "time": datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
    }
    return {CAUSE + name: value for name, value in cause.items()}


def _tidy(text: str, length: int) -> str:
    return shortened(printable(redact(text), lines=True), length)
