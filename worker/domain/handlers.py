"""Turns a user's function or method into a handler that the router can run."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, get_args, get_origin
from urllib.parse import unquote

from worker.domain.aggregates import Identifier, Part, Role, role_of
from worker.domain.errors import Rejected
from worker.domain.lifecycle import AggregateModel, Live, check_identifier, marked_methods
from worker.domain.members import MemberField
from worker.domain.messages import Command, Envelope, Metadata, Sourcing, SubjectCondition
from worker.domain.parameters import Function, Getter, Signature, is_subclass, name_of
from worker.domain.providers import yields
from worker.domain.repository import Repository
from worker.domain.subjects import Subject, SubjectTemplate
from worker.domain.unit_of_work import Publisher, UnitOfWork, Work
from worker.domain.write_models import WriteModel

ENVELOPE_VALUES: dict[Any, Getter] = {
    Envelope: attrgetter("envelope"),
    Metadata: lambda scope: Metadata(scope.envelope.metadata),
    Subject: lambda scope: Subject(scope.subject),
}


@dataclass(frozen=True, eq=False)
class Handler:
    name: str
    function: Function
    command: type[Command]
    run: Callable[[Work], Any]
    returns: Any
    model: WriteModel | None
    repositories: tuple[WriteModel, ...]
    sourcing: Sourcing
    condition: SubjectCondition
    may_wait: bool
    """It is async or blocking, and so counts against the concurrency."""
    blocking: bool
    category: str | None
    creates: bool = False
    error_hook: Callable[[BaseException, Envelope], object] | None = None

    @property
    def needs_committed_state(self) -> bool:
        models = (self.model, *self.repositories) if self.model else self.repositories
        return any(model.reads_recorded or not model.copyable for model in models)


class HandlerFactory:
    def __init__(
        self,
        models: Mapping[Any, WriteModel],
        model_for: Callable[[Any], WriteModel],
        provided: Mapping[Any, Getter],
    ) -> None:
        self._models = models
        self._model_for = model_for
        self._provided = provided

    def of_function(self, signature: Signature, role: Role) -> Handler:
        publisher = signature.single("the publisher", lambda k: (get_origin(k) or k) is Publisher)
        published = get_args(publisher.type)[:1] if publisher else ()
        state = signature.single("the write model", lambda k: k in self._models or k in published)
        if state and published and state.type != published[0]:
            raise signature.mistake(
                f"it takes a {name_of(state.type)} but publishes for {name_of(published[0])}; "
                "a handler has one write model"
            )
        kind = state.type if state else next(iter(published), None)
        model = None if kind in (None, Any, type(None)) else self._model_for(kind)
        if isinstance(model, AggregateModel):
            raise signature.mistake(f"{model.name} is an aggregate; take Repository[{model.name}]")
        known: dict[Any, Getter] = {}
        if publisher:
            known[publisher.type] = lambda work: Publisher(work, model)
        if state:
            known[state.type] = attrgetter("state") if state.optional else _required(kind)
        handler = self._build(signature, role, known, model)
        never_built = handler.sourcing is Sourcing.NONE or (
            handler.sourcing,
            handler.condition,
        ) == (Sourcing.LOCAL, SubjectCondition.PRISTINE)
        if state and not state.optional and never_built:
            raise signature.mistake(
                f"'{state.name}' would always be None, as no events are sourced; remove it"
            )
        if not publisher and not state and handler.command.__expected_version__ is None:
            return replace(handler, sourcing=Sourcing.NONE)
        return handler

    def of_aggregate(self, model: AggregateModel) -> Iterator[Handler]:
        for cls, path in _parts(model, model.cls, ()):
            for method in marked_methods(cls, "creates", "handles"):
                yield self._of_method(model, method, path)

    def _of_method(
        self, model: AggregateModel, method: Function, path: tuple[MemberField, ...]
    ) -> Handler:
        signature, role = Signature(method, method=True), role_of(method)
        assert role is not None
        if role.sourcing is not None:
            raise signature.mistake("an aggregate sources its own subject; remove sourcing=")
        handler = self._build(signature, replace(role, sourcing=Sourcing.LOCAL), {}, model)
        creates = role.kind == "creates"
        if creates and path:
            raise signature.mistake("only the root can be created by a command; use @handles")
        condition = SubjectCondition.PRISTINE if creates else SubjectCondition.EXISTS
        if handler.condition not in (condition, SubjectCondition.NONE):
            raise signature.mistake(f"@{role.kind} means {condition}; remove the command's own")
        for member in path:
            if member.many and not _has(handler.command, member.routing_key or ""):
                raise signature.mistake(
                    f"{handler.command.__name__} does not say which of '{member.name}' it is for; "
                    f'give {member.entity.__name__} a key="…" that is also a field of the command'
                )
        call: Callable[..., Any] = handler.run

        def run(work: Work) -> Any:
            command = work.envelope.command
            _check_target(model, command, work.subject)
            live = work.main_aggregate = Live(model, work, work.subject, work.state, work.version)
            live.saved = True
            target: Part = live.root
            for member in path:
                target = member.target(target, command)
            return call(work, target)

        returns = _identifier_type(handler.command) if creates else handler.returns
        return replace(handler, run=run, condition=condition, creates=creates, returns=returns)

    def _build(
        self, signature: Signature, role: Role, own: Mapping[Any, Getter], model: WriteModel | None
    ) -> Handler:
        command = _command_of(signature)
        is_async = inspect.iscoroutinefunction(signature.function)
        sourcing = role.sourcing or Sourcing.RECURSIVE
        _check_options(signature, role, is_async)
        if sourcing is Sourcing.NONE and command.__expected_version__ is not None:
            raise signature.mistake("an expected version needs events; use Sourcing.LOCAL")
        known = {**ENVELOPE_VALUES, **own, UnitOfWork: lambda work: work}
        known[command] = attrgetter("envelope.command")
        repositories = []
        for parameter in signature.matching(lambda k: (get_origin(k) or k) is Repository):
            held = self._models.get(next(iter(get_args(parameter.type)), None))
            if not isinstance(held, AggregateModel) or held.cls.__subject__ is None:
                raise signature.mistake(
                    f"'{parameter.name}' must be Repository[X], where X is an aggregate that is "
                    'declared with subject="/…/{id}" and passed to domain.include'
                )
            repositories.append(held)
            known[parameter.type] = _repository(held)
        return Handler(
            name=signature.name,
            function=signature.function,
            command=command,
            run=signature.bind(known, self._provided),
            returns=signature.returns,
            model=model,
            repositories=tuple(repositories),
            sourcing=sourcing,
            condition=command.__condition__,
            may_wait=is_async or role.blocking,
            blocking=role.blocking,
            category=role.category,
        )


def identifier_of(command: Command, subject: str) -> Identifier:
    """The last value in the subject, with the type it has in the command."""
    template = type(command).__subject__
    if isinstance(template, SubjectTemplate) and template.fields:
        return check_identifier(attrgetter(template.fields[-1])(command))
    return unquote(subject.rpartition("/")[2])


def _identifier_type(command: type[Command]) -> Any:
    template = command.__subject__
    last = template.fields[-1] if isinstance(template, SubjectTemplate) and template.fields else ""
    return command.model_fields[last].annotation if last in command.model_fields else Any


def _check_target(model: AggregateModel, command: Command, subject: str) -> None:
    id = identifier_of(command, subject)
    if model.cls.__subject__ and not model.cls.__subject__.matches(subject):
        raise TypeError(
            f"{type(command).__name__} targets {subject}, but a {model.name} with that id lives "
            f"at {model.subject_for(id)}; make the two subjects agree"
        )


def _repository(model: AggregateModel) -> Getter:
    return lambda work: Repository(work, model)


def _required(model: Any) -> Getter:
    def get(work: Work) -> Any:
        if work.state is None:
            raise Rejected(f"{work.subject} holds no {name_of(model)}", code="subject_missing")
        return work.state

    return get


def _parts(
    model: AggregateModel, cls: type[Part], path: tuple[MemberField, ...]
) -> Iterator[tuple[type[Part], tuple[MemberField, ...]]]:
    yield cls, path
    for member in model.members[cls]:
        # A class that nests itself handles commands at its outermost place.
        if all(member.entity is not outer.entity for outer in path):
            yield from _parts(model, member.entity, (*path, member))


def _has(command: type[Command], name: str) -> bool:
    return name in command.model_fields or hasattr(command, name)


def _command_of(signature: Signature) -> type[Command]:
    parameter = signature.single("the command", lambda kind: is_subclass(kind, Command))
    if parameter is None:
        raise signature.mistake("it takes no command; annotate a parameter with one Command class")
    command: type[Command] = parameter.type
    subject, version = command.__subject__, command.__expected_version__
    if subject is None:
        raise signature.mistake(f'{command.__name__} has no subject; add subject="/…/{{id}}" to it')
    named = subject.fields if isinstance(subject, SubjectTemplate) else []
    for name in [*named, version] if isinstance(version, str) else named:
        if not _has(command, name.partition(".")[0]):
            fields = ", ".join(command.model_fields) or "none"
            raise signature.mistake(
                f"{command.__name__} refers to the field '{name}', but its fields are: {fields}"
            )
    return command


def _check_options(signature: Signature, role: Role, is_async: bool) -> None:
    if yields(signature.function):
        raise signature.mistake("a handler does not yield events; pass them to a Publisher")
    if role.blocking and is_async:
        raise signature.mistake("blocking=True is for a plain `def`; remove it, or `async`")
    if not isinstance(role.sourcing, Sourcing | None):
        raise signature.mistake("sourcing= takes Sourcing.RECURSIVE, .LOCAL or .NONE")
    if role.category is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", role.category):
        raise signature.mistake("a category is up to 64 letters, digits, '-' and '_'")
