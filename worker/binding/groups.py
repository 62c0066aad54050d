"""Checks event handlers and gathers them into their groups."""

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, Literal, NamedTuple, SupportsFloat, cast

from worker.binding.listeners import bind_listener
from worker.binding.signatures import Signature
from worker.domain.duplicates import check_not_declared_twice, names_of
from worker.domain.errors import ConfigurationError
from worker.domain.messages import Event
from worker.domain.subjects import Subject, check_subject
from worker.domain.subscribers import RELAY_GROUP, FollowUps, Subscription, Transaction
from worker.execution.calls import Getter
from worker.execution.write_models import EventScope, Listener

MAX_CONCURRENCY = 1000

_DEFAULT_DELAYS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 10.0)
_LONGEST_DELAY = 30 * 86_400


class Declared(NamedTuple):
    signature: Signature
    options: Subscription
    propagate: tuple[str, ...]
    """The metadata keys that the declaring domain propagates."""


@dataclass(slots=True)
class SubscriberScope(EventScope):
    transaction: Transaction | None = None
    follow_ups: FollowUps | None = None
    error: Exception | None = None


class Subscriber(NamedTuple):
    listener: Listener
    blocking: bool
    sends_follow_ups: bool
    propagate: tuple[str, ...] = ()
    """The keys of an event's metadata that its follow-ups inherit."""


@dataclass
class Group:
    name: str
    subject: str = "/"
    park_after: int | None = None
    setup: tuple[Any, ...] = ()
    concurrency: int = 1
    key: str | Callable[..., object] | None = None
    retry_delays: tuple[float, ...] = _DEFAULT_DELAYS
    start: Literal["beginning", "now"] = "beginning"
    replayable: bool = True
    transactional: bool = False
    subscribers: list[Subscriber] = field(default_factory=list)
    park_hooks: list[Subscriber] = field(default_factory=list)
    key_takes_subject: bool = False

    def delay_after(self, attempts: int) -> float:
        return self.retry_delays[min(attempts, len(self.retry_delays)) - 1]

    def key_of(self, event: Event, subject: str) -> Hashable:
        """Events with the same key are handled in order."""
        if self.concurrency == 1:
            return ""
        if self.key is None:
            return subject
        if isinstance(self.key, str):
            return _hashable(attrgetter(self.key)(event))
        arguments = (event, Subject(subject)) if self.key_takes_subject else (event,)
        return _hashable(self.key(*arguments))


def _hashable(key: Any) -> Hashable:
    """Equal values are one key even if they print differently, as 1.0 and 1.00 do."""
    try:
        hash(key)
    except TypeError:
        return str(key)
    return cast(Hashable, key)


_HANDLER_VALUES: dict[Any, Getter] = {
    Transaction: attrgetter("transaction"),
    FollowUps: attrgetter("follow_ups"),
}
_HOOK_VALUES: dict[Any, Getter] = {
    FollowUps: attrgetter("follow_ups"),
    Exception: attrgetter("error"),
}
_GROUP_OPTIONS = [
    each.name for each in fields(Subscription) if each.name not in ("group", "blocking")
]


def groups_of(
    handlers: Iterable[Declared],
    park_hooks: Iterable[Declared],
    processes: Mapping[str, Group],
    provided: Mapping[Any, Getter],
) -> dict[str, Group]:
    members: dict[str, list[Declared]] = {}
    for handler in handlers:
        signature, options = handler.signature, handler.options
        _check_function(signature, options)
        check_group_options(signature, options)
        if options.group in processes:
            raise signature.mistake(f"{options.group!r} is a process; give the group another name")
        members.setdefault(options.group, []).append(handler)
    groups = {name: _group(name, found, provided) for name, found in members.items()}
    groups |= processes
    for hook in park_hooks:
        _add_park_hook(groups.get(hook.options.group), hook, provided)
    return groups


def group_warnings(group: Group) -> Iterator[str]:
    if pattern := re.search(r"/[^/]*[{*]|/#", group.subject):
        yield (
            f"the group {group.name!r} takes only events at {group.subject} to the letter, since "
            f"subject= is no pattern; write {group.subject[: pattern.start()] or '/'!r}, which "
            "includes the subjects below it"
        )


def set_group_options(group: Group, declared: list[Subscription], kind: str = "group") -> None:
    for option in _GROUP_OPTIONS:
        given = [value for each in declared if (value := getattr(each, option)) is not None]
        if any(value is not given[0] and value != given[0] for value in given):
            raise ConfigurationError(
                f"the {kind} {group.name!r} is given different {option}=; give it once"
            )
        if given:
            setattr(group, option, given[0])


def _group(name: str, members: list[Declared], provided: Mapping[Any, Getter]) -> Group:
    group = Group(name)
    set_group_options(group, [each.options for each in members])
    by_name: dict[str, Signature] = {}
    for signature in (each.signature for each in members):
        if (other := by_name.setdefault(signature.name, signature)) is not signature:
            check_not_declared_twice(other.function, signature.function)
            both = names_of(other.function, signature.function)
            raise ConfigurationError(f"{both} have one name in the group {name!r}; rename one")
    taken = {parameter.type for each in members for parameter in each.signature.parameters}
    group.transactional = Transaction in taken or bool(group.setup)
    if group.transactional and FollowUps in taken:
        raise ConfigurationError(
            f"the group {name!r} uses both a Transaction and FollowUps, but a command cannot be "
            "rolled back with it; use two groups"
        )
    if group.transactional and group.concurrency > 1:
        raise ConfigurationError(
            f"the group {name!r} commits many events in one transaction, so it cannot have "
            "concurrency=; remove that, and for speed use the transaction's defer()"
        )
    group.subscribers = [_subscriber(each, _HANDLER_VALUES, provided) for each in members]
    _bind_key(group)
    return group


def _subscriber(
    declared: Declared, known: Mapping[Any, Getter], provided: Mapping[Any, Getter]
) -> Subscriber:
    sends = any(parameter.type is FollowUps for parameter in declared.signature.parameters)
    listener = bind_listener(declared.signature, known, provided)
    return Subscriber(listener, declared.options.blocking, sends, declared.propagate)


def _bind_key(group: Group) -> None:
    if isinstance(group.key, str):
        name = group.key.partition(".")[0]
        for cls in (cls for each in group.subscribers for cls in each.listener.accepts):
            if name not in getattr(cls, "model_fields", ()) and not hasattr(cls, name):
                raise ConfigurationError(
                    f"the group {group.name!r} has key={group.key!r}, but {cls.__name__} has no "
                    "such field; name one that all of its events have, or pass a function"
                )
    elif inspect.iscoroutinefunction(group.key):
        raise ConfigurationError(f"the group {group.name!r}: key= is not awaited; remove `async`")
    elif group.key is not None:
        group.key_takes_subject = not takes(group.key, 1)
        if group.key_takes_subject and not takes(group.key, 2):
            raise ConfigurationError(
                f"the group {group.name!r}: key= is a field's name, or a function of the event, "
                "or of the event and its subject"
            )


def takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # A built-in such as `attrgetter` may have no signature.
        return count == 1
    return True


def _add_park_hook(group: Group | None, hook: Declared, provided: Mapping[Any, Getter]) -> None:
    signature, options = hook.signature, hook.options
    if group is None or group.park_after is None:
        raise signature.mistake(
            f"no group {options.group!r} parks events; subscribe a handler to it with park_after="
        )
    if any(parameter.type is Transaction for parameter in signature.parameters):
        raise signature.mistake("an on_park hook runs outside any transaction; send a follow-up")
    # A follow-up's id holds the function's name.
    if signature.name in [each.listener.call.name for each in group.subscribers + group.park_hooks]:
        raise signature.mistake(f"the group {group.name!r} has another function of that name")
    _check_function(signature, options)
    group.park_hooks.append(_subscriber(hook, _HOOK_VALUES, provided))


def _check_function(signature: Signature, options: Subscription) -> None:
    is_async = inspect.iscoroutinefunction(signature.function)
    if options.blocking and is_async:
        raise signature.mistake("blocking=True is for a plain `def`; remove it, or `async`")
    if not is_async and any(each.type in _HANDLER_VALUES for each in signature.parameters):
        raise signature.mistake("a Transaction or FollowUps has to be awaited; make it `async def`")


def check_group_options(signature: Signature, options: Subscription, kind: str = "group") -> None:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", options.group) or options.group == RELAY_GROUP:
        raise signature.mistake(
            f"a {kind} is up to 64 letters, digits, '-' and '_', but not {RELAY_GROUP}"
        )
    attempts, concurrency = options.park_after, options.concurrency
    if attempts is not None and (not isinstance(attempts, SupportsFloat) or attempts < 1):
        raise signature.mistake("park_after= is a number of attempts, at least 1")
    if concurrency is not None and not (
        type(concurrency) is int and 0 < concurrency <= MAX_CONCURRENCY
    ):
        raise signature.mistake(f"concurrency= is a whole number from 1 to {MAX_CONCURRENCY}")
    if options.start not in (None, "beginning", "now"):
        raise signature.mistake('start= is "beginning" or "now"')
    if not isinstance(options.replayable, bool | None):
        raise signature.mistake("replayable= is True or False")
    delays = options.retry_delays
    if delays is not None and not (delays and all(map(_is_delay, delays))):
        raise signature.mistake("retry_delays= are seconds of up to 30 days, like (1, 5, 25)")
    try:
        check_subject(options.subject or "/")
    except ValueError as error:
        raise signature.mistake(str(error)) from None


def _is_delay(seconds: object) -> bool:
    return isinstance(seconds, int | float) and 0 <= seconds <= _LONGEST_DELAY
