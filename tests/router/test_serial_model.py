"""Two routers on one store, against a model that handles one command at a time."""

import asyncio
import tempfile
from contextlib import ExitStack

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from tests.support import bank
from tests.support.postgres import own_schema
from worker import NonTransientException, Router

accounts = st.sampled_from(["a", "a/b", "ab"])
amounts = st.integers(1, 4)
commands = st.one_of(
    st.builds(bank.Deposit, account=accounts, amount=amounts),
    st.builds(bank.Withdraw, account=accounts, amount=amounts),
    st.builds(bank.Misbehave, account=accounts, how=st.just("crash")),
)
# Only one subject's commands have an order, so an id stays with its account.
sendings = st.lists(st.tuples(commands, st.integers(0, 12)), min_size=1, max_size=8)


class Model:
    def __init__(self):
        self.balances, self.receipts = {}, {}

    def send(self, command, id):
        if id in self.receipts:
            first, outcome = self.receipts[id]
            return outcome if first == command else "id_reused"
        if isinstance(command, bank.Misbehave):
            return "handler_error"
        self.receipts[id] = command, self._decide(command, self.balances.get(command.account))
        return self.receipts[id][1]

    def _decide(self, command, balance):
        change = command.amount if isinstance(command, bank.Deposit) else -command.amount
        if (balance or 0) + change < 0:
            return "subject_missing" if balance is None else "insufficient_funds"
        self.balances[command.account] = (balance or 0) + change
        return self.balances[command.account]


class Machine(RuleBasedStateMachine):
    def __init__(self, fresh_store):
        super().__init__()
        self.stack, self.model = ExitStack(), Model()
        self.url = fresh_store(self.stack)
        self.run = self.stack.enter_context(asyncio.Runner()).run
        self.routers = [self.open(), self.open()]

    def open(self):
        return self.run(Router(bank.domain, self.url, cache_size=2).__aenter__())

    def teardown(self):
        for router in self.routers:
            self.run(router.__aexit__())
        self.stack.close()

    @rule(which=st.integers(0, 1), batch=sendings)
    def send_together(self, which, batch):
        batch = [(command, f"{command.account}:{number}") for command, number in batch]

        async def send(command, id):
            try:
                return await self.routers[which].send(command, id=id)
            except NonTransientException as error:
                return error.code

        async def send_all():
            return await asyncio.gather(*(send(*each) for each in batch))

        assert self.run(send_all()) == [self.model.send(*each) for each in batch]

    @rule(which=st.integers(0, 1))
    def restart(self, which):
        self.run(self.routers[which].__aexit__())
        self.routers[which] = self.open()

    @invariant()
    def the_log_adds_up(self):
        balances = {}
        for event in self.run(self.routers[0].events("/", recursive=True)):
            account = event.subject.removeprefix("/accounts/").replace("%2F", "/")
            sign = 1 if event.type.endswith("deposited") else -1
            balances[account] = balances.get(account, 0) + sign * event.payload["amount"]
        assert balances == self.model.balances


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_router_and_store_agree_with_a_serial_model(kind, postgres_server):
    def fresh_store(stack):
        if kind == "postgres":
            return stack.enter_context(own_schema(postgres_server))
        return f"sqlite:///{stack.enter_context(tempfile.TemporaryDirectory())}/store.db"

    limits = settings(max_examples=10, stateful_step_count=20)
    run_state_machine_as_test(lambda: Machine(fresh_store), settings=limits)
