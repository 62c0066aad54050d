"""A domain, checked and resolved: all that the router needs to know, worked out at start-up."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial
from operator import attrgetter
from typing import Any

from worker.binding.aggregate_handlers import AggregateHandlers
from worker.binding.groups import Declared, Group, group_warnings, groups_of
from worker.binding.handlers import ENVELOPE_VALUES, Handler, HandlerFactory
from worker.binding.listeners import bind_listener, model_returned_by
from worker.binding.methods import Method, marked_methods, method_signature
from worker.binding.model_checks import unbuilt_model_warnings
from worker.binding.override_checks import unused_overrides
from worker.binding.parts import bind_part
from worker.binding.processes import (
    Reaction,
    processes_of,
    reaction_of_function,
    reaction_of_method,
)
from worker.binding.providers import Dependencies
from worker.binding.result_checks import result_warnings
from worker.binding.schedules import checked_schedules
from worker.binding.signatures import Signature
from worker.binding.subject_checks import unstable_subject_warnings
from worker.domain.aggregates import Aggregate
from worker.domain.annotations import Function, alternatives, is_subclass, name_of
from worker.domain.domain import Declaration, Domain, declarations_of
from worker.domain.duplicates import check_not_declared_twice, names_of
from worker.domain.errors import ConfigurationError, Rejected
from worker.domain.limits import Limits
from worker.domain.messages import Command, Envelope, check_instance
from worker.execution.aggregates import AggregateModel
from worker.execution.attempt import EventPolicy
from worker.execution.calls import Call, Getter
from worker.execution.event_types import EventTypes
from worker.execution.sentinels import Sentinels
from worker.execution.snapshots import SnapshotFormat
from worker.execution.write_models import WriteModel


@dataclass(frozen=True)
class Interceptor:
    accepts: tuple[type, ...]
    call: Call


class _InterceptorCall(Call):
    def __call__(self, scope: Any, *receiver: Any) -> Any:
        """A reaction is not intercepted, as nobody sent it. The commands that it sends are."""
        return None if scope.handler.is_reaction else super().__call__(scope, *receiver)


class BoundDomain:
    def __init__(
        self, domain: Domain, limits: Limits, overrides: Mapping[Any, object] | None = None
    ) -> None:
        if not isinstance(domain, Domain):
            raise ConfigurationError(f"expected a worker.Domain, not a {type(domain).__name__}")
        self.name = domain.name
        self.warnings: list[str] = []
        """Mistakes that do not stop the domain from starting, each with its mend."""
        self.sentinels = Sentinels(lambda: [*self.functions(), *self.models])
        self._declarations = declarations_of(domain)
        self.dependencies = Dependencies(self._signatures("provider"), overrides or {})
        upcasters = [each.options for each in self.declared("upcaster")]
        self.events = EventTypes(upcasters, camel_case=domain._camel_case)
        self.policy = EventPolicy(self.events, f"tag://{self.name}", limits, {}, self.handler_for)
        self.policies: dict[Handler, EventPolicy] = {}
        """Each handler's events inherit the metadata that its own domain propagates."""
        for each in self.declared("event"):
            self.events.add(each.target)
        self.models: dict[Any, WriteModel] = {}
        self._add_models()
        self.handlers: dict[str, Handler] = {}
        factory = HandlerFactory(self.models, self._model_for, self.dependencies.getters)
        self._add_handlers(factory)
        self.processes = processes_of(self._reactions(factory))
        schedules = (each.target for each in self.declared("schedule"))
        self.schedules = checked_schedules(schedules, self.handler_for, limits)
        self.interceptors = [self._interceptor(each) for each in self._signatures("interceptor")]
        self.error_hooks = [_error_hook(each.target) for each in self.declared("error_hook")]
        self.groups = self._groups()
        self.events.discover(self.functions())
        for each in self.declared("snapshot"):
            self._add_snapshots(each.target, *each.options)
        wanted = self.dependencies.getters.wanted
        self.unused_overrides = list(unused_overrides(overrides or {}, wanted))
        self.warnings = list(dict.fromkeys([*self.warnings, *self._other_warnings()]))

    def _other_warnings(self) -> Iterator[str]:
        for handler in self.handlers.values():
            yield from unstable_subject_warnings(handler.command)
            yield from result_warnings(handler)
        for handler in self.all_handlers():
            yield from unbuilt_model_warnings(handler, self.models)
        # Several domains may share one dict of fakes, so an unused key alone is no mistake.
        yield from (str(each) for each in self.unused_overrides if each.meant)
        for group in self.groups.values():
            yield from group_warnings(group)
        for model in self.models.values():
            if isinstance(model, AggregateModel):
                yield from model.warnings
        for included in (each.target for each in self.declared("domain")):
            if included._camel_case and not self.events.camel_case:
                yield (
                    f"camel_case=True on the included domain {included.name!r} has no effect, as "
                    f"{self.name!r} decides how all events are stored; set it there, or remove it"
                )

    def declared(self, kind: str) -> list[Declaration]:
        return [each for each in self._declarations if each.kind == kind]

    def all_handlers(self) -> list[Handler]:
        """Those of commands, and the reactions of processes."""
        reactions = [each for process in self.processes.values() for each in process.reactions]
        return [*self.handlers.values(), *(each.handler for each in reactions)]

    def functions(self) -> Iterator[Function]:
        """Every function that handles a command or builds state, and every reaction."""
        for handler in self.all_handlers():
            yield from (handler.function, *handler.overrides)
        yield from (each.target for each in self.declared("upcaster"))
        for model in self.models.values():
            yield from (listener.call.function for listener in model.listeners)

    def handler_named(self, name: str) -> Handler:
        if handler := self.handlers.get(name):
            return handler
        close = get_close_matches(name[:255], self.handlers, n=1)
        hint = f"did you mean {close[0]!r}?" if close else "`cqrs-worker describe` lists them all"
        problem = f"the domain {self.name!r} has no command {name[:255]!r}; {hint}"
        raise Rejected(problem, code="unknown_command")

    def handler_for(self, command: Command) -> Handler:
        check_instance(command, Command)
        handler = self.handler_named(command.__message_name__)
        if handler.command is not type(command):
            problem = (
                f"{handler.name} handles another class of the name {command.__message_name__!r}"
            )
            raise Rejected(problem, code="unknown_command")
        return handler

    def _signatures(self, kind: str) -> list[Signature]:
        return [Signature(each.target, each.namespace) for each in self.declared(kind)]

    def _model_for(self, cls: Any) -> WriteModel:
        return self.models.get(cls) or WriteModel(cls, self.events, self.sentinels)

    def _add_models(self) -> None:
        provided = self.dependencies.getters
        for signature in self._signatures("rebuilder"):
            cls = model_returned_by(signature)
            if is_subclass(cls, Aggregate):
                raise signature.mistake(f"{cls.__name__} is an aggregate; use @applies inside it")
            model = self.models[cls] = self._model_for(cls)
            model.listen(bind_listener(signature, {cls: attrgetter("state")}, provided))
        for cls in (each.target for each in self.declared("class")):
            if not issubclass(cls, Aggregate):
                raise ConfigurationError(
                    f"{cls.__name__} is neither an aggregate nor an event; if it is a handler "
                    f"object, include an instance: domain.include({cls.__name__}())"
                )
            self.models[cls] = AggregateModel(
                cls, self.events, self.sentinels, partial(bind_part, provided), self.models
            )

    def _add_handlers(self, factory: HandlerFactory) -> None:
        implied: list[tuple[Handler, Declaration]] = []
        for each in self.declared("handler"):
            signature = Signature(each.target, each.namespace)
            self._add_handler(factory.of_function(signature, each.options), each)
        for each in {each.target: each for each in self.declared("class")}.values():
            model = self.models[each.target]
            assert isinstance(model, AggregateModel)
            methods = AggregateHandlers(model, factory, self.warnings)
            for handler in methods.declared():
                self._add_handler(handler, each)
            implied += [(handler, each) for handler in methods.implied()]
        for each in self.declared("object"):
            for method in _handling_methods(each.target):
                if not method.inherits_role:
                    self._add_handler(_of_object(each, method, factory), each)
                    continue
                try:
                    implied.append((_of_object(each, method, factory), each))
                except ConfigurationError as mistake:
                    self.warnings.append(str(mistake))
        # A handler that only inheritance implies gives way to one that is declared.
        for handler, each in implied:
            if handler.command.__message_name__ not in self.handlers:
                self._add_handler(handler, each)

    def _add_handler(self, handler: Handler, declaration: Declaration) -> None:
        self.policies[handler] = replace(self.policy, propagate=declaration.propagate)
        name = handler.command.__message_name__
        other = self.handlers.setdefault(name, handler)
        if other is handler:
            return
        mend = "give one class another name="
        if other.command is handler.command:
            check_not_declared_twice(other.function, handler.function)
            mend = "keep one"
        both = names_of(other.function, handler.function)
        raise ConfigurationError(f"{both} both handle {name!r}; {mend}")

    def _reactions(self, factory: HandlerFactory) -> Iterator[Reaction]:
        classes = {each.target: each for each in self.declared("class")}.values()
        for each in (*self.declared("reaction"), *classes, *self.declared("object")):
            for reaction in _reactions_in(each, factory, self.models):
                self.policies[reaction.handler] = replace(self.policy, propagate=each.propagate)
                yield reaction

    def _groups(self) -> dict[str, Group]:
        handlers, park_hooks = (
            [
                Declared(
                    Signature(each.target, each.namespace), each.options, tuple(each.propagate)
                )
                for each in self.declared(kind)
            ]
            for kind in ("subscriber", "park_hook")
        )
        groups = groups_of(handlers, park_hooks, self.processes, self.dependencies.getters)
        for group in groups.values():
            for subscriber in (*group.subscribers, *group.park_hooks):
                self.events.add_all(subscriber.listener.accepts)
        return groups

    def _add_snapshots(self, cls: Any, every: int, version: int) -> None:
        model = self.models.get(cls)
        if model is None or model.stored:
            raise ConfigurationError(
                f"domain.snapshot({name_of(cls)}): no events are replayed into it; name a class "
                "that a rebuilder returns, or an event-sourced aggregate that is included"
            )
        code = [cls, *(each.target for each in self.declared("upcaster"))]
        for listener in model.listeners:
            code += [listener.call.function, *listener.accepts]
        model.snapshots = SnapshotFormat(cls, every, version, code, self.sentinels)

    def _interceptor(self, signature: Signature) -> Interceptor:
        command = signature.single(
            "the command", lambda kind: all(is_subclass(one, Command) for one in alternatives(kind))
        )
        kind = command.type if command else Command
        known: dict[Any, Getter] = {
            **ENVELOPE_VALUES,
            Envelope: lambda job: job.handler.with_own_command(job.envelope),
            kind: lambda job: job.handler.with_own_command(job.envelope).command,
        }
        call = signature.bind(known, self.dependencies.getters)
        return Interceptor(
            alternatives(kind),
            _InterceptorCall(call.name, call.function, call.positional, call.keywords),
        )


def _handling_methods(owner: object) -> list[Method]:
    methods = list(marked_methods(type(owner), "handles"))
    if methods or any(marked_methods(type(owner), "reacts")):
        return methods
    raise ConfigurationError(
        f"{name_of(owner)} has no @handles methods; domain.include takes an aggregate, "
        "a handler object, an event or a domain"
    )


def _of_object(declaration: Declaration, method: Method, factory: HandlerFactory) -> Handler:
    owner = declaration.target
    hook = _error_hook(owner.handle_error) if hasattr(owner, "handle_error") else None
    build = partial(factory.of_function, role=method.role)
    return replace(method.bind(build, _bound_to(declaration, method)), error_hook=hook)


def _bound_to(declaration: Declaration, method: Method) -> Callable[[Function], Signature]:
    owner = declaration.target

    def signature(function: Function) -> Signature:
        if function is method.function:
            # The object may have wrapped its own method, as for a retry or a permission check.
            function = getattr(owner, method.name)
        elif hasattr(function, "__get__"):
            function = function.__get__(owner, type(owner))
        return Signature(function, declaration.namespace)

    return signature


def _reactions_in(
    declaration: Declaration, factory: HandlerFactory, models: Mapping[Any, WriteModel]
) -> Iterator[Reaction]:
    target = declaration.target
    if declaration.kind == "reaction":
        signature = Signature(target, declaration.namespace)
        yield reaction_of_function(signature, declaration.options, factory)
    elif declaration.kind == "object":
        for method in marked_methods(type(target), "reacts"):
            build = partial(reaction_of_function, role=method.role, factory=factory)
            yield method.bind(build, _bound_to(declaration, method))
    else:
        model = models[target]
        assert isinstance(model, AggregateModel)
        for method in marked_methods(target, "reacts"):
            build = partial(reaction_of_method, role=method.role, factory=factory, model=model)
            yield method.bind(build, method_signature)


def _error_hook(function: Function) -> Function:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        raise ConfigurationError(
            f"{name_of(function)}: give it two parameters, the exception and the envelope"
        ) from None
    return function
