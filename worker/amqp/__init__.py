"""Commands and replies on RabbitMQ. Knows no SQL."""
