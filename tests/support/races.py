"""Forces a race: a gate holds handlers between their read and their write."""

import asyncio


class Gate:
    def __init__(self):
        self.closed = False
        self.passes = 0
        self._arrived, self._opened = asyncio.Event(), asyncio.Event()

    async def wait(self):
        """Call in a handler."""
        self.passes += 1
        if self.closed:
            self.closed = False
            self._arrived.set()
            await self._opened.wait()

    async def hold(self, sending):
        """Start a command, and return its task once its handler waits here."""
        self.closed = True
        self._arrived.clear()
        self._opened.clear()
        task = asyncio.ensure_future(sending)
        await asyncio.wait_for(self._arrived.wait(), 20)
        return task

    def open(self):
        self._opened.set()

    async def race(self, loser, winner):
        """The loser reads first and writes last. Returns the loser's result."""
        task = await self.hold(loser)
        try:
            await winner
        finally:
            self.open()
        return await task
