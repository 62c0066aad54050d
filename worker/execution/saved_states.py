"""The saved form of a state-stored aggregate."""

from typing import Any

from pydantic import ValidationError

from worker.codec.comparison import compares_by_identity, fields_of, is_record, parts_of
from worker.codec.errors import UnknownClass, Unwritable
from worker.codec.states import StateCodec
from worker.domain.errors import NonTransientException, TransientException, invalid_fields
from worker.execution.sentinels import Sentinels


class SavedStates:
    def __init__(self, cls: type, sentinels: Sentinels) -> None:
        self._name = cls.__name__
        self._codec = StateCodec(cls, own_methods=True)
        self._sentinels = sentinels

    def encode(self, state: Any, subject: str) -> str:
        try:
            text = self._codec.encode(state)
            self._check_no_identity_is_lost(state)
        except Unwritable as error:
            problem = f"the {self._name} at {subject} cannot be saved: {error}"
            raise NonTransientException(problem) from None
        return text

    def decode(self, text: str, subject: str) -> Any:
        what = f"the saved {self._name} at {subject}"
        try:
            return self._codec.decode(text)
        except ValidationError as error:
            mend = "give new fields a default, and keep the types of old ones"
            raise NonTransientException(f"{invalid_fields(what, error)}; {mend}") from None
        except UnknownClass as error:
            raise TransientException(f"{what}: {error}; deploy the code that has it") from None

    def _check_no_identity_is_lost(self, state: Any) -> None:
        for path, part in parts_of(state):
            only_identity = is_record(part) and (not fields_of(part) or compares_by_identity(part))
            if only_identity and self._sentinels.is_named(part):
                problem = "is a named constant, and would read back as another object; use an Enum"
                raise Unwritable(path, problem)
