"""cqrs-worker status"""

import asyncio
import sys
from dataclasses import replace
from typing import Any

from worker.amqp.topology import depth_of, partition_depths
from worker.cli.groups import described_groups, say_groups
from worker.cli.terminal import FAILED, UNREACHABLE, say, say_json, say_table
from worker.cli.wiring import Flags, connected, layout_of, load_domain, opened, store_of
from worker.domain.blueprint import Blueprint
from worker.domain.errors import TransientException
from worker.domain.limits import Limits
from worker.ops.secrets import redact
from worker.ops.settings import ServiceSettings

Report = dict[str, Any]


async def status(
    app: str | None = None,
    /,
    *,
    watch: bool = False,
    json: bool = False,
    settings: Flags[ServiceSettings] = None,
) -> int:
    """Show queues, consumers, retries, dead letters, the store and its groups.

    Exits with 0 if all is well, 1 if something needs attention, and 3 if a server is unreachable.

    Example: cqrs-worker status bank:domain --watch

    Args:
        app: MODULE:DOMAIN. It supplies the default queue and store, and the categories.
        watch: Look again every two seconds.
        json: Print one JSON object for each look.
    """
    settings = settings or ServiceSettings()
    blueprint = Blueprint(load_domain(app), Limits()) if app else None
    while True:
        report, code = await _look(settings, blueprint)
        if watch and not json and sys.stdout.isatty():
            print("\x1b[H\x1b[2J", end="")
        (say_json if json else _say)(report)
        if not watch:
            return code
        sys.stdout.flush()
        await asyncio.sleep(2)


async def _look(settings: ServiceSettings, blueprint: Blueprint | None) -> tuple[Report, int]:
    report: Report = {
        "queues": [],
        "retries_waiting": None,
        "dead_letters": None,
        "store": None,
        "groups": [],
        "problems": [],
    }
    looks = [_look_at_store] if settings.store or blueprint else []
    if settings.queue or blueprint or not looks:
        looks.insert(0, _look_at_broker)
    code = 0
    for look in looks:
        try:
            await look(settings, blueprint, report)
        except TransientException as outage:
            report["problems"].append(redact(str(outage)))
            code = UNREACHABLE
    return report, code or (FAILED if report["problems"] else 0)


async def _look_at_broker(
    settings: ServiceSettings, blueprint: Blueprint | None, report: Report
) -> None:
    layout = layout_of(settings, blueprint)
    async with connected(settings) as connection:
        partitions = await partition_depths(connection, layout)
        # Partitions that are no longer used stay behind, empty and without consumers.
        used = max((index + 1 for index, depth in enumerate(partitions) if any(depth)), default=0)
        waiting = layout.waiting
        layout = replace(layout, partitions=used)
        depths = {
            name: await depth_of(connection, name)
            for name in (*layout.consumed, *waiting, layout.dead)
        }
    found = {name: depth for name, depth in depths.items() if depth is not None}
    report["queues"] = [{"name": name, **depth._asdict()} for name, depth in found.items()]
    report["retries_waiting"] = sum(found[name].messages for name in waiting if name in found)
    report["dead_letters"] = found[layout.dead].messages if layout.dead in found else 0
    for name in layout.consumed:
        if name not in found or not found[name].consumers:
            report["problems"].append(
                f"{name} {'has no consumer' if name in found else 'does not exist'}"
            )
    if report["dead_letters"]:
        report["problems"].append(
            f"{layout.dead} holds {report['dead_letters']}; see `cqrs-worker dead list`"
        )


async def _look_at_store(
    settings: ServiceSettings, blueprint: Blueprint | None, report: Report
) -> None:
    async with opened(store_of(settings, blueprint.name if blueprint else None)) as store:
        report["store"] = {
            "url": str(store),
            "identity": store.identity,
            "schema_version": store.schema_version,
        }
        report["groups"] = await described_groups(store)
    for group in report["groups"]:
        if group["error"] or group["parked"]:
            trouble = "is stopped" if group["error"] else "has parked events"
            report["problems"].append(
                f"the group {group['group']} {trouble}; see `cqrs-worker groups list`"
            )


def _say(report: Report) -> None:
    if report["queues"]:
        say_table(
            ("Queue", "Ready", "Consumers"), [tuple(each.values()) for each in report["queues"]]
        )
        say()
    if store := report["store"]:
        say(f"Store: {store['url']}, schema version {store['schema_version']}\n")
    if report["groups"]:
        say_groups(report["groups"])
        say()
    say("\n".join(f"Attention: {each}" for each in report["problems"]) or "All is well.")
