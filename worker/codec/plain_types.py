"""Tells from its type whether a value can change on its way at all. Most cannot."""

from datetime import date
from decimal import Decimal
from inspect import getattr_static
from typing import Any
from uuid import UUID

from pydantic import BaseModel, TypeAdapter

from worker.codec.core_schemas import RECORDS, Schema, named_fields, nodes_of

_EXACT: dict[str, type] = {
    **{cls.__name__.lower(): cls for cls in (str, int, bool, Decimal, UUID, date)},
    "none": type(None),
}
_STRUCTURE = {
    *("model-fields", "model-field", "dataclass-args", "dataclass-field", "default", "nullable"),
    *("list", "tuple", "set", "frozenset", "dict", "float", "enum", "literal"),
}
_CONVERTING = ("serialization", "serialization_exclude", "serialization_exclude_if", "post_init")
_CONVERTING_TEXT = ("strip_whitespace", "to_lower", "to_upper")
# Beyond this length a text may hold an integer with more digits than Python reads.
_MAX_UNCHECKED_LENGTH = 4000


def is_plain(annotation: Any) -> bool:
    """Whether it has no nested class, no validator, and no type that JSON could mistake."""
    root, *below = nodes_of(dict(TypeAdapter(annotation).core_schema))
    known = _STRUCTURE | _EXACT.keys()
    return (
        root["type"] in RECORDS
        and all(node.get("type") in known for node in below)
        and not any(map(_converts, (root, *below)))
    )


def _converts(node: Schema) -> bool:
    config = node.get("config", {})
    return any(node.get(key) for key in (*_CONVERTING, "custom_init")) or any(
        node.get(key) or config.get(f"str_{key}") for key in _CONVERTING_TEXT
    )


def overrides(cls: type[BaseModel], method: str) -> bool:
    return getattr_static(cls, method) is not getattr_static(BaseModel, method)


class PlainFields:
    """Writes a frozen model of single values without reading it back."""

    def __init__(self, cls: type[BaseModel], *, by_alias: bool = False) -> None:
        self._serializer = cls.__pydantic_serializer__
        self._by_alias = by_alias
        has_own_form = overrides(cls, "model_dump_json") or overrides(cls, "model_validate_json")
        plain = not has_own_form and _is_frozen_and_closed(cls) and is_plain(cls)
        self._types = _field_types(cls) if plain else None

    def text_of(self, model: BaseModel) -> str | None:
        """None if this value needs the whole codec."""
        types, held = self._types, model.__dict__
        if types is None or not len(held) == len(types) == len(model.__pydantic_fields_set__):
            return None
        # `model_copy` and `model_construct` put values into fields without checking them.
        for name, value in held.items():
            kind = type(value)
            if kind not in types.get(name, ()) or (kind is Decimal and not value.is_finite()):
                return None
        try:
            text = self._serializer.to_json(model, by_alias=self._by_alias, round_trip=True)
        except ValueError:
            return None
        return text.decode() if len(text) < _MAX_UNCHECKED_LENGTH else None


def _is_frozen_and_closed(cls: type[BaseModel]) -> bool:
    names = cls.__pydantic_fields__.keys()
    aliases = {f.alias for name, f in cls.__pydantic_fields__.items() if f.alias != name}
    simple = all(
        f.validation_alias == f.serialization_alias for f in cls.__pydantic_fields__.values()
    )
    config = cls.model_config
    return (
        bool(config.get("frozen"))
        and config.get("extra") != "allow"
        and simple
        and not (aliases & names)
    )


def _field_types(cls: type[BaseModel]) -> dict[str, set[type]] | None:
    types = {}
    schema: Any = cls.__pydantic_core_schema__
    for name, field in named_fields(schema["schema"]).items():
        kinds = {node["type"] for node in nodes_of(field)} - {"model-field", "default"}
        kinds = {"none" if kind == "nullable" else kind for kind in kinds}
        if not kinds <= _EXACT.keys():
            return None
        types[name] = {_EXACT[kind] for kind in kinds}
    return types
