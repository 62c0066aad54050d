"""The bank of both peers: the `eventsourcing` library with its cache on, retrying conflicts."""

import os
from urllib.parse import parse_qs, urlsplit
from uuid import UUID

from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event
from eventsourcing.persistence import IntegrityError
from tenacity import retry, retry_if_exception_type, wait_random_exponential


class Account(Aggregate):
    def __init__(self, number):
        self.balance = 0

    @staticmethod
    def create_id(number):
        return UUID(int=number)

    @event("Deposited")
    def deposit(self, amount):
        self.balance += amount


class Bank(Application):
    @retry(retry=retry_if_exception_type(IntegrityError), wait=wait_random_exponential(0.002, 0.25))
    def handle(self, name, fields):
        if name == "open":
            account = Account(fields["account"])
        else:
            account = self.repository.get(Account.create_id(fields["account"]))
            account.deposit(fields["amount"])
        self.save(account)
        return {"status": "ok", "result": account.balance}


def connected_bank():
    store = urlsplit(os.environ["CQRS_STORE"])
    return Bank(
        {
            "PERSISTENCE_MODULE": "eventsourcing.postgres",
            "POSTGRES_HOST": store.hostname,
            "POSTGRES_PORT": str(store.port),
            "POSTGRES_USER": store.username,
            "POSTGRES_PASSWORD": store.password or "none",
            "POSTGRES_DBNAME": store.path[1:],
            "POSTGRES_SCHEMA": parse_qs(store.query)["schema"][0],
            "AGGREGATE_CACHE_MAXSIZE": "10000",
        }
    )
