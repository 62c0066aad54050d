import asyncio
import time

PATIENCE = 45


def until(condition, what="", seconds=PATIENCE):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s {what}"
        time.sleep(0.02)
    return value


async def released(event):
    """Await a threading.Event, which a test on another thread sets."""
    while not event.is_set():
        await asyncio.sleep(0.005)
