"""A command as a client publishes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self
from uuid import uuid4

from pydantic import Secret, SecretBytes, SecretStr
from pydantic_core import from_json, to_json

from worker.amqp.properties import PERSISTENT, Properties
from worker.amqp.wire import DEADLINE, IDEMPOTENCY_KEY, JSON, SUBJECT
from worker.domain.errors import Rejected
from worker.domain.limits import check_key, encode_json
from worker.domain.messages import Command, check_deadline, check_instance, subject_of

_MASK = b"**********"


@dataclass(slots=True)
class Outgoing:
    id: str
    properties: Properties
    body: bytes

    @classmethod
    def named(
        cls,
        name: str,
        body: bytes,
        id: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        subject: str | None = None,
        deadline: datetime | None = None,
    ) -> Self:
        """Raises Rejected for what no worker could accept."""
        try:
            check_key("the command's name", name)
            message_id = uuid4().hex if id is None else check_key("the id", id)
            headers = _headers(metadata) if metadata else {}
        except ValueError as error:
            raise Rejected(str(error), code="invalid_message") from None
        if subject:
            headers[SUBJECT] = subject
        if deadline := check_deadline(deadline):
            headers[DEADLINE] = deadline.isoformat()
        correlation_id = None
        if id is not None:
            # It may be in flight twice, so replies go by a random key, which events should not get.
            correlation_id = uuid4().hex
            headers.setdefault("correlation_id", id)
        properties = Properties(
            JSON, None, headers, PERSISTENT, None, correlation_id, message_id=message_id, type=name
        )
        return cls(message_id, properties, body)

    @classmethod
    def of(
        cls,
        command: Command,
        id: str | None,
        metadata: Mapping[str, Any] | None,
        deadline: datetime | None,
    ) -> Self:
        check_instance(command, Command)
        subject = subject_of(command) if type(command).__subject__ else None
        return cls.named(command.__message_name__, _body(command), id, metadata, subject, deadline)


def _headers(metadata: Mapping[str, Any]) -> dict[str, Any]:
    for key in metadata:
        if check_key("a metadata key", key)[:2].lower() == "x-" or key in (
            IDEMPOTENCY_KEY,
            "CC",
            "BCC",
        ):
            raise ValueError(
                f"the metadata key {key!r} means something else on the wire; rename it"
            )
    headers: dict[str, Any] = from_json(encode_json(dict(metadata)))
    return headers


def _body(command: Command) -> bytes:
    try:
        body = command.model_dump_json(round_trip=True, by_alias=False).encode()
        if _MASK not in body:
            return body
        plain = command.model_dump(round_trip=True, by_alias=False)
        return to_json(_revealed(from_json(body), plain), bytes_mode="base64")
    except ValueError as error:
        raise Rejected(
            f"the command cannot be sent as JSON: {error}", code="invalid_command"
        ) from None


def _revealed(masked: Any, plain: Any) -> Any:
    """Pydantic writes asterisks for a secret field, but the handler needs its value."""
    if isinstance(plain, Secret | SecretStr | SecretBytes):
        return plain.get_secret_value()
    if isinstance(masked, dict) and isinstance(plain, dict):
        return {
            k: _revealed(v, p) for (k, v), p in zip(masked.items(), plain.values(), strict=True)
        }
    if isinstance(masked, list) and isinstance(plain, list | tuple):
        return list(map(_revealed, masked, plain))
    return masked
