"""Whether all is well with the queues, the store, its groups and its scheduled commands."""

import shlex
from dataclasses import dataclass, field
from typing import Literal

from worker.admin.groups import GroupStatus, list_groups
from worker.admin.queues import QueueStatus, broker_status
from worker.admin.scheduled import ScheduledSummary, summarise_scheduled
from worker.binding.bound_domain import BoundDomain
from worker.config.settings import ServiceSettings
from worker.domain.errors import TransientException
from worker.redaction import redact
from worker.service.wiring import connected, default_store_url, layout_of, opened, store_of


@dataclass(frozen=True)
class StoreStatus:
    url: str
    """Without the user and the password."""
    identity: str
    schema_version: int


@dataclass
class Status:
    """What belongs to a server that was not asked, or did not answer, is empty or None."""

    queues: list[QueueStatus] = field(default_factory=list)
    retries_waiting: int | None = None
    dead_letters: int | None = None
    store: StoreStatus | None = None
    groups: list[GroupStatus] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """A sentence for each thing that needs attention, outages included."""
    unreachable: list[Literal["broker", "store"]] = field(default_factory=list)
    scheduled: ScheduledSummary | None = None
    """Also None for a store that cannot schedule."""


async def read_status(settings: ServiceSettings, bound_domain: BoundDomain | None = None) -> Status:
    """Ask the servers that the settings or the domain name. An outage is reported, not raised."""
    status = Status()
    has_store = bool(settings.store or bound_domain)
    if settings.queue or bound_domain or not has_store:
        try:
            await _add_broker(status, settings, bound_domain)
        except TransientException as outage:
            _add_outage(status, "broker", outage)
    if has_store:
        try:
            await _add_store(status, settings, bound_domain)
        except TransientException as outage:
            _add_outage(status, "store", outage)
    return status


def _add_outage(status: Status, server: Literal["broker", "store"], outage: Exception) -> None:
    status.unreachable.append(server)
    status.problems.append(redact(str(outage)))


async def _add_broker(
    status: Status, settings: ServiceSettings, bound_domain: BoundDomain | None
) -> None:
    layout = layout_of(settings, bound_domain)
    async with connected(settings) as connection:
        broker = await broker_status(connection, layout)
    status.queues = broker.queues
    status.retries_waiting, status.dead_letters = broker.retries_waiting, broker.dead_letters
    status.problems += broker.problems


async def _add_store(
    status: Status, settings: ServiceSettings, bound_domain: BoundDomain | None
) -> None:
    domain = bound_domain.name if bound_domain else ""
    async with opened(store_of(settings, domain)) as store:
        status.store = StoreStatus(str(store), store.identity, store.schema_version)
        status.groups = await list_groups(store)
        if store.can_schedule:
            status.scheduled = await summarise_scheduled(store)
    # The commands named below take no domain, so they cannot work out its default store.
    flag = "" if settings.store else f" --store {shlex.quote(default_store_url(domain))}"
    if (scheduled := status.scheduled) and scheduled.overdue:
        status.problems.append(
            f"scheduled commands are overdue, the oldest by {scheduled.overdue_seconds:.0f} s; "
            f"see `cqrs-worker scheduled list --overdue{flag}`"
        )
    for group in status.groups:
        if group.error or group.parked:
            trouble = "is stopped" if group.error else "has parked events"
            status.problems.append(
                f"the group {group.group} {trouble}; see `cqrs-worker groups list{flag}`"
            )
