"""Conditions that a handler attaches to its events. Each looks at one subject, not below it."""

from dataclasses import dataclass

from worker.domain.subjects import check_subject


@dataclass(frozen=True)
class _OnSubject:
    subject: str

    def __post_init__(self) -> None:
        check_subject(self.subject)


@dataclass(frozen=True)
class SubjectIsPristine(_OnSubject):
    """The subject has no events."""


@dataclass(frozen=True)
class SubjectIsPopulated(_OnSubject):
    """The subject has at least one event."""


@dataclass(frozen=True)
class SubjectIsOnEventId(_OnSubject):
    """The subject's newest event has this id."""

    event_id: str

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= int(self.event_id) < 2**63:
            raise ValueError(f"{self.event_id!r} is not an event id")


Precondition = SubjectIsPristine | SubjectIsPopulated | SubjectIsOnEventId
