import asyncio
import time

PATIENCE = 45


def pause_after(waited):
    """A condition may query a server, so asking it less and less often leaves the CPU to others."""
    return min(0.01 + waited / 8, 0.25)


def until(condition, what="", seconds=PATIENCE):
    """The condition's first true value."""
    started = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - started
        assert waited < seconds, f"still waiting after {seconds} s {what}"
        time.sleep(pause_after(waited))
    return value


async def released(event):
    """Await a threading.Event, which a test on another thread sets."""
    while not event.is_set():
        await asyncio.sleep(0.005)
