"""What a domain's queues hold, and whether workers consume them."""

import shlex
from dataclasses import dataclass, replace

from worker.amqp.topology.declarations import agreed_partitions
from worker.amqp.topology.depths import Depth, SlowQueue, checked_depth, existing_partitions
from worker.amqp.topology.layout import Layout
from worker.amqp.topology.partition_assignment import unserved_partitions
from worker.amqp.transport.connection import Connection

_Depths = dict[str, Depth | None]
"""Of the queues that exist. None stands for one that could not be counted."""


@dataclass(frozen=True)
class QueueStatus:
    """The counts are None if the queue was too slow to answer."""

    name: str
    messages: int | None
    consumers: int | None


@dataclass(frozen=True)
class BrokerStatus:
    queues: list[QueueStatus]
    retries_waiting: int | None
    dead_letters: int | None
    problems: list[str]


async def broker_status(connection: Connection, layout: Layout) -> BrokerStatus:
    """The number of partitions is taken from the broker, whatever `layout` says."""
    waiting, partitions = layout.waiting, await existing_partitions(connection, layout)
    depths = await _depths(connection, [*layout.consumed, *partitions, *waiting, layout.dead])
    in_use = await _partitions_in_use(connection, layout, partitions, depths)
    layout = replace(layout, partitions=in_use)
    unserved = await unserved_partitions(connection, layout) if layout.partitions else set()
    shown = [name for name in (*layout.consumed, *waiting, layout.dead) if name in depths]
    problems = [str(SlowQueue(name)) for name in shown if depths[name] is None]
    for name in layout.consumed:
        if name not in depths:
            problems.append(f"{name} does not exist")
        elif (depth := depths[name]) and not depth.consumers:
            problems.append(f"{name} has no consumer")
        elif name in unserved:
            problems.append(f"{name} has no consumer, though the broker still counts a lost one")
    if dead_letters := _messages_in([layout.dead], depths):
        command = f"cqrs-worker dead list --queue {shlex.quote(layout.queue)}"
        problems.append(f"{layout.dead} holds {dead_letters}; see `{command}`")
    queues = [QueueStatus(name, *(depths[name] or (None, None))) for name in shown]
    return BrokerStatus(queues, _messages_in(waiting, depths), dead_letters, problems)


async def _depths(connection: Connection, names: list[str]) -> _Depths:
    depths: _Depths = {}
    for name in names:
        try:
            if depth := await checked_depth(connection, name):
                depths[name] = depth
        except SlowQueue:
            depths[name] = None
    return depths


async def _partitions_in_use(
    connection: Connection, layout: Layout, partitions: list[str], depths: _Depths
) -> int:
    """The queue of a former partition stays behind, and looks like one that nobody consumes."""
    active = [n + 1 for n, name in enumerate(partitions) if depths.get(name) != Depth(0, 0)]
    if (used := max(active, default=0)) == len(partitions):
        return used
    return max(used, await agreed_partitions(connection, layout) or 0)


def _messages_in(names: list[str], depths: _Depths) -> int | None:
    found = [depths[name] for name in names if name in depths]
    return None if None in found else sum(depth.messages for depth in found if depth)
