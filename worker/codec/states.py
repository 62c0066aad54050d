"""The codec for write models that are saved whole: state-stored aggregates, and snapshots."""

from typing import Any

from pydantic_core import from_json, to_json

from worker.codec.codec import Codec
from worker.codec.hints import HINTS_KEY


class StateCodec:
    """A state is one JSON text, so its hints lie inside it, under a key of their own."""

    def __init__(self, annotation: Any, *, own_methods: bool = False) -> None:
        self._codec = Codec(
            annotation, by_alias=None, keeps_unknown_fields=True, own_methods=own_methods
        )

    def encode(self, state: Any) -> str:
        """Raises Unwritable."""
        text, hints, _ = self._codec.encode(state)
        if not hints:
            return text
        fields = from_json(text)
        fields = fields if isinstance(fields, dict) else {"": fields}
        return to_json({**fields, HINTS_KEY: hints}).decode()

    def decode(self, text: str) -> Any:
        """Raises ValidationError or UnknownClass."""
        fields = from_json(text) if HINTS_KEY in text else None
        if isinstance(fields, dict) and (hints := fields.pop(HINTS_KEY, None)):
            return self._codec.decode(to_json(fields.get("", fields)).decode(), hints)
        return self._codec.decode(text)
