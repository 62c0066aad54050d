"""From settings to the store, the broker connection and the queue names they stand for."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from worker.amqp.topology.layout import Layout
from worker.amqp.transport.connection import Broker, Connection, Refused
from worker.amqp.transport.fast_channel import BrokerUnavailable
from worker.binding.bound_domain import BoundDomain
from worker.config.settings import BrokerSettings, ServiceSettings, StoreSettings
from worker.domain.errors import ConfigurationError
from worker.logs import worker_name
from worker.stores import store_for
from worker.stores.contract import Store

_OPERATOR_PERMISSIONS = (
    "let this user configure the service's queues, read its dead-letter queue, "
    "and write to amq.default"
)


def layout_of(
    settings: ServiceSettings, bound_domain: BoundDomain | None, partitions: int = 0
) -> Layout:
    handlers = bound_domain.handlers if bound_domain else {}
    categories = {name: each.category for name, each in handlers.items() if each.category}
    queue = settings.queue or (
        f"{bound_domain.name}.commands" if bound_domain else queue_of(settings)
    )
    return Layout(queue, settings.delays(), partitions, categories)


def queue_of(settings: BrokerSettings) -> str:
    if not settings.queue:
        raise ConfigurationError("name the queue with --queue or CQRS_QUEUE, like bank.commands")
    return settings.queue


@asynccontextmanager
async def connected(settings: BrokerSettings) -> AsyncIterator[Connection]:
    async with await Broker.configured(settings).connect(f"{worker_name()} inspects") as connection:
        try:
            yield connection
        except (BrokerUnavailable, Refused) as error:
            # A publish that is not permitted ends the connection, and only its end says why.
            lost = connection.protocol.lost
            reason = lost.result() if lost.done() else str(error)
            if reason.startswith("ACCESS_REFUSED"):
                raise ConfigurationError(f"{reason}; {_OPERATOR_PERMISSIONS}") from None
            raise


def default_store_url(domain: str) -> str:
    return f"sqlite:///{domain}.db"


def store_of(settings: StoreSettings, domain: str = "") -> Store:
    if not settings.store and not domain:
        raise ConfigurationError(
            "name the store with --store or CQRS_STORE, like sqlite:///bank.db"
        )
    return store_for(settings.store or default_store_url(domain), settings.store_secret())


@asynccontextmanager
async def opened(store: Store, *, create: bool = False) -> AsyncIterator[Store]:
    try:
        await store.open(create=create)
        yield store
    finally:
        await store.close()
