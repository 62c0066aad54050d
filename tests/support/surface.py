"""The names that the product offers from outside Python."""

from worker.cli import application
from worker.ops.metrics import Metrics
from worker.ops.settings import WorkerSettings


def commands(app=None, path=()):
    """Each command's words, with its part of the application."""
    app = app or application()
    yield path, app
    for name in app:
        if not name.startswith("-"):
            yield from commands(app[name], (*path, name))


def flags():
    """By the words of each command."""
    return {
        path: {n for each in app.assemble_argument_collection() for n in each.names if n[0] == "-"}
        for path, app in commands()
        if app.default_command
    }


def variables():
    return {f"CQRS_{name.upper()}" for name in WorkerSettings.model_fields}


def metrics():
    families = Metrics().registry.collect()
    return {each.name + "_total" * (each.type == "counter") for each in families}
