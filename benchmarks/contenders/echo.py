"""aio-pika consumes, replies and acks. No store and no handler."""

import asyncio
import os

import aio_pika
import uvloop


async def main():
    connection = await aio_pika.connect(os.environ["CQRS_BROKER"])
    channel = await connection.channel(publisher_confirms=True)
    await channel.set_qos(256)

    async def answer(request):
        reply = aio_pika.Message(b"{}", correlation_id=request.correlation_id, delivery_mode=2)
        await channel.default_exchange.publish(reply, request.reply_to)
        await request.ack()

    await (await channel.get_queue(os.environ["CQRS_QUEUE"])).consume(answer)
    await asyncio.Future()


uvloop.run(main())
