"""Writes an outcome down, and reads it back for a repeated command."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache, partial
from hashlib import blake2b
from typing import Any, Literal, get_args, get_origin
from uuid import UUID

from pydantic import BaseModel, Secret, SecretBytes, SecretStr
from pydantic_core import from_json, to_json

from worker.codec.hints import Hint
from worker.domain.errors import Rejected
from worker.domain.messages import Command, Envelope
from worker.domain.outcomes import EventReference, Outcome, exception_for, failure_outcome
from worker.domain.records import EventRow
from worker.execution.outbox import EncodedCommand
from worker.router.submissions import Result, Submission
from worker.stores.contract import Receipt

_SINGLE = frozenset({str, int, float, bool, type(None), Decimal, UUID, date, datetime})
"""Common types that hold no other values."""


def fingerprint(command: Command) -> str:
    """The same for the same request, whatever its key order, key case or spelled-out defaults."""
    # A class may override `model_dump`, as to leave out a field that differs between repeats.
    dump = partial(
        command.model_dump,
        exclude_unset=True,
        exclude_defaults=True,
        round_trip=True,
        warnings=False,
    )
    try:
        fields = dump()
    except TypeError:
        # A set of models cannot become a set of dicts. As a list, its order must not count.
        fields = _sorted_lists(dump(mode="json"))
    values = vars(command).values()
    tags = () if _SINGLE.issuperset(map(type, values)) else _tags(list(values))
    canonical = _encode((command.__message_name__, _canonical(fields), *tags))
    return blake2b(canonical, digest_size=16).hexdigest()


def _sorted_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _sorted_lists(each) for key, each in value.items()}
    return sorted(map(_sorted_lists, value), key=_encode) if isinstance(value, list) else value


def _tags(value: Any) -> list[Any]:
    """The constants that tell a union's members apart. As defaults, they are not in the dump."""
    if isinstance(value, BaseModel):
        held = vars(value)
        below = () if _SINGLE.issuperset(map(type, held.values())) else _tags(held)
        return [*_constants_of(type(value)), *below]
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value, key=str)]
    parts = value if isinstance(value, list | tuple) else ()
    return [tag for part in parts if type(part) not in _SINGLE for tag in _tags(part)]


@lru_cache(maxsize=1024)
def _constants_of(cls: Any) -> list[Any]:
    kinds = [field.annotation for field in cls.model_fields.values()]
    return [get_args(k) for k in kinds if get_origin(k) is Literal and len(get_args(k)) == 1]


def _encode(value: Any) -> bytes:
    return to_json(value, bytes_mode="base64", serialize_unknown=True)


def _canonical(value: Any) -> Any:
    if type(value) in _SINGLE:
        return value
    if isinstance(value, dict | Mapping):
        pairs = [(key, value[key]) for key in sorted(value, key=str)]
        if _SINGLE.issuperset(map(type, value.values())):
            return pairs
        return [
            pair if type(pair[1]) in _SINGLE else (pair[0], _canonical(pair[1])) for pair in pairs
        ]
    if isinstance(value, Set):
        return sorted(_encode(_canonical(item)).decode() for item in value)
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    # A hash of a short secret could be reversed.
    return "secret" if isinstance(value, Secret | SecretStr | SecretBytes) else value


def receipt_of(
    submission: Submission,
    outcome: Outcome,
    events: Sequence[EventRow],
    token: str,
    hints: Sequence[Hint] = (),
    *,
    is_final: bool = False,
) -> Receipt:
    """`is_final` is for a failure that has been compensated, which nothing may replace."""
    body: dict[str, Any] = {
        "result": outcome.result,
        "error": outcome.error,
        "events": [(event.subject, event.type) for event in events],
        "user_id": submission.envelope.user_id,
        "digest": submission.digest,
        "token": token,
        "hints": hints,
    }
    if "causation_id" in submission.envelope.metadata:
        body |= _lineage_of(submission.envelope)
    if is_final:
        body["final"] = True
    name = submission.envelope.command.__message_name__
    text = to_json(body).decode()
    return Receipt(
        submission.envelope.id,
        outcome.status,
        name,
        submission.subject,
        submission.fingerprint,
        text,
    )


def _lineage_of(envelope: Envelope) -> dict[str, str]:
    """A command without events could not otherwise be placed in its causal chain."""
    ids = {
        "causation_id": envelope.metadata["causation_id"],
        "correlation_id": envelope.correlation_id,
    }
    return {key: id for key, id in ids.items() if isinstance(id, str) and id.isprintable()}


def final_receipt(outcome: Outcome, command: EncodedCommand, user_id: str | None) -> Receipt:
    """For a command that never reached its handler, and that no copy may ever get past."""
    assert outcome.id
    body = {"result": None, "error": outcome.error, "events": (), "user_id": user_id}
    text = to_json({**body, "digest": None, "token": "", "final": True}).decode()
    return Receipt(outcome.id, outcome.status, command.name, command.subject, "", text)


def is_cancellation(receipt: Receipt | None) -> bool:
    """Whether an operator wrote it. A handler's rejection with this code has a fingerprint."""
    if receipt is None or receipt.fingerprint or receipt.status != "rejected":
        return False
    return bool(from_json(receipt.body)["error"]["code"] == "cancelled")


def references(events: Sequence[Sequence[Any]], first: int) -> list[EventReference]:
    return [
        {"id": str(id), "subject": subject, "type": type}
        for id, (subject, type, *_) in enumerate(events, first)
    ]


def outcome_in(receipt: Receipt) -> Outcome:
    body = from_json(receipt.body)
    return Outcome(
        receipt.status,
        receipt.id,
        body["result"],
        references(body["events"], receipt.first_event),
        body["error"],
        command=receipt.command,
        subject=receipt.subject,
        time=receipt.time,
    )


def token_in(receipt: Receipt) -> str:
    """Names the decision that wrote the receipt."""
    return str(from_json(receipt.body)["token"])


def failed(submission: Submission, error: Exception) -> Result:
    return Result(failure_outcome(submission.envelope.id, error), error)


def cancelled(submission: Submission, *, is_unwanted: bool) -> Result:
    """For a scheduled command whose document is gone."""
    problem = "the command was cancelled, replaced or compensated, and can no longer take effect"
    return failed(submission, Rejected(problem, code="cancelled"))._replace(is_unwanted=is_unwanted)


def success_in(
    receipt: Receipt, has_digest: Callable[[str | None], bool], user_id: str | None
) -> Result | None:
    """For a message that cannot be read now, but may be the very one that was committed."""
    body = from_json(receipt.body)
    if (receipt.status, body["user_id"]) != ("ok", user_id) or not has_digest(body["digest"]):
        return None
    return Result(replace(outcome_in(receipt), duplicate=True))


def answer_from(
    receipt: Receipt, submission: Submission, refusal: Exception | None
) -> Result | None:
    """None if the command is to run in spite of the receipt."""
    body = from_json(receipt.body)
    is_final = body.get("final", False)
    if receipt.status == "failed" and not is_final:
        return None
    if refusal and body["user_id"] != submission.envelope.user_id:
        # Someone whom an interceptor turned away does not get to see another user's result.
        retry = submission.can_retry and submission.will_retry(refusal)
        return failed(submission, refusal)._replace(retry=retry)
    if (
        receipt.fingerprint
        and receipt.fingerprint != submission.fingerprint
        and not (submission.digest and submission.digest == body["digest"])
    ):
        problem = "this id belongs to another command; give each command an id of its own"
        return failed(submission, Rejected(problem, code="id_reused"))
    if receipt.status == "rejected" and submission.redriven and not is_final:
        return None
    outcome = outcome_in(receipt)
    outcome.duplicate = True
    module = submission.handler.command.__module__
    return Result(
        outcome,
        outcome.error and exception_for(outcome.status, outcome.error, module),
        hints=body.get("hints"),
    )
