"""cqrs-worker describe"""

from json import dumps

from worker.cli.asyncapi import asyncapi
from worker.cli.terminal import say, say_table
from worker.cli.wiring import load_domain
from worker.domain.blueprint import Blueprint
from worker.domain.limits import Limits
from worker.domain.survey import events_of, rejections_of, subject_pattern


def describe(app: str, /, *, json: bool = False, queue: str | None = None) -> None:
    """List a domain's commands, events and rejections.

    Example: cqrs-worker describe bank:domain --json > asyncapi.json

    Args:
        app: MODULE:DOMAIN, found from the current folder.
        json: Print an AsyncAPI 3 document.
        queue: The main queue to name in it, if not DOMAIN.commands.
    """
    blueprint = Blueprint(load_domain(app), Limits())
    if json:
        print(dumps(asyncapi(blueprint, queue or f"{blueprint.name}.commands"), indent=2))
        return
    commands = [
        (
            name,
            subject_pattern(each),
            ", ".join(each.command.model_fields),
            ", ".join(rejections_of(each)),
        )
        for name, each in blueprint.handlers.items()
    ]
    say_table(("Command", "Subject", "Fields", "Rejections"), commands)
    say()
    events = [(name, ", ".join(cls.model_fields)) for name, cls in events_of(blueprint).items()]
    say_table(("Event", "Fields"), events)
