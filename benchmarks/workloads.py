"""The workloads that go through the broker. Each returns its figures by name."""

import asyncio
import signal
import statistics
import time
from pathlib import Path

from benchmarks.contenders.ours import Deposit
from worker import Client


def memory_of(process):
    """Resident megabytes, on Linux."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024


async def _open_accounts(arena, accounts):
    """By a worker of its own, so that those that are timed start with empty caches."""
    with arena.workers(1):
        await arena.call("open", range(accounts))


async def _bind_to_events(arena):
    site = arena.site
    queue = site.peer.channel.queue_declare("", exclusive=True).method.queue
    site.peer.channel.queue_bind(queue, f"{site.queue}.events", "deposited")
    return queue


async def throughput(arena, accounts, workers, count=None):
    """The workers are frozen while the queue fills, so that they all begin at once."""
    deposits = [n % accounts for n in range(count or arena.contender.count)]
    await _open_accounts(arena, accounts)
    relays = arena.contender.settings.get("publish_events")
    with arena.workers(workers) as processes:
        relayed = relays and await _bind_to_events(arena)
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        arena.expect(len(deposits))
        await arena.publish("deposit", deposits)
        for process in processes:
            process.send_signal(signal.SIGCONT)
        await arena.answered()
        last = arena.last
        while relays and arena.site.peer.depth(relayed) < len(deposits):
            await asyncio.sleep(0.01)
            last = time.perf_counter()
    arena.check(accounts, deposits)
    return {"per s": (len(deposits) - 1) / (last - arena.first)}


def _percentiles(seconds):
    cuts = statistics.quantiles(seconds, n=100)
    return {"p50 ms": 1000 * cuts[49], "p99 ms": 1000 * cuts[98]}


async def round_trip(arena, warm_up=100, count=1000):
    await _open_accounts(arena, 1)
    seconds = []
    with arena.workers(1):
        for _ in range(warm_up + count):
            started = time.perf_counter()
            await arena.call("deposit", [0])
            seconds.append(arena.last - started)
    if arena.contender.store:
        arena.check_stored(1 + warm_up + count)
    return _percentiles(seconds[warm_up:])


async def event_delivery(arena, count=300):
    """From publishing a command to receiving its event, on an idle worker."""
    arrivals, seconds = asyncio.Queue(), []
    await _open_accounts(arena, 1)
    with arena.workers(1):
        queue = (await arena.connection.ask(lambda c: c.declare_queue(exclusive=True))).name
        await arena.connection.ask(lambda c: _bind(c, queue, f"{arena.site.queue}.events"))
        channel = await arena.connection.channel()
        await channel.consume(
            queue, lambda _: arrivals.put_nowait(time.perf_counter()), prefetch=None
        )
        for _ in range(count):
            started = time.perf_counter()
            await arena.call("deposit", [0])
            seconds.append(await arrivals.get() - started)
            await asyncio.sleep(0.01)
    return _percentiles(seconds)


async def _bind(channel, queue, exchange):
    await (await channel.get_queue(queue, ensure=False)).bind(exchange, "deposited")


async def client(arena, concurrency=500):
    """One process that awaits `Client.send` from many tasks."""
    count = arena.contender.count
    numbers = iter(range(count))
    await _open_accounts(arena, 1000)
    with arena.workers(1):
        async with Client(arena.site.broker, queue=arena.site.queue) as client:

            async def keep_sending():
                for number in numbers:
                    await client.send(Deposit(account=number % 1000))

            started, cpu = time.perf_counter(), time.process_time()
            await asyncio.gather(*(keep_sending() for _ in range(concurrency)))
            seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    arena.check_stored(1000 + count)
    return {"per s": count / seconds, "client CPU µs each": 1e6 * cpu / count}


async def memory(arena, step=100_000, steps=10):
    """Ever new subjects, queued `step` at a time; then as many on one subject."""
    sizes = {}
    with arena.workers(1) as [process]:
        for done in range(0, step * steps, step):
            await arena.call("open", range(done, done + step))
            if done in (0, step * (steps - 1)):
                sizes[f"MB after {done + step:,}"] = memory_of(process)
        await arena.call("deposit", [0] * step)
        sizes[f"MB after {step:,} more on one subject"] = memory_of(process)
    arena.check_stored(step * (steps + 1))
    return sizes
