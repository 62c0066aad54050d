"""Aggregates: creation, appliers, versions, and state-stored ones."""

import asyncio
from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel

from worker import (
    Aggregate,
    Command,
    ConfigurationError,
    Domain,
    Event,
    NonTransientException,
    Rejected,
    applies,
    creates,
    handles,
)


class CartCommand(Command, subject="/carts/{cart}"):
    cart: str | int | UUID = "c1"


class Open(CartCommand):
    silently: bool = False


class Add(CartCommand, expected_version="version"):
    sku: str
    version: int | None = None


class Split(CartCommand):
    into: str


class Opened(Event, name="test.carts.opened"): ...


class Added(Event, name="test.carts.added"):
    sku: str


class Cart(Aggregate, subject="/carts/{cart}"):
    items: list[str] = []

    @creates
    def open(self, command: Open):
        if not command.silently:
            self.apply(Opened())

    @handles
    def add(self, command: Add):
        self.apply(Added(sku=command.sku))
        return [self.items, self.aggregate_version]

    @handles
    def split(self, command: Split):
        self.apply(Added(sku="split"))
        self.create(Cart, command.into).apply(Added(sku=self.items[0]))

    @applies
    def _added(self, event: Added):
        self.items.append(event.sku)


@pytest.fixture
async def carts(domain, start):
    domain.include(Cart)
    router = await start()
    await router.send(Open())
    return router


async def code_of(sending):
    with pytest.raises(Rejected) as refusal:
        await sending
    return refusal.value.code


@pytest.mark.parametrize("id", ["c2", 7, uuid4()])
async def test_a_creating_command_returns_the_id(carts, id):
    assert await carts.send(Open(cart=id)) == id
    assert await carts.send(Add(cart=id, sku="tea")) == [["tea"], 2]


async def test_an_aggregate_is_created_once_and_must_exist(carts):
    assert await code_of(carts.send(Open())) == "subject_exists"
    assert await code_of(carts.send(Add(cart="none", sku="tea"))) == "subject_missing"
    with pytest.raises(NonTransientException, match="applied no event"):
        await carts.send(Open(cart="c2", silently=True))


async def test_state_comes_from_replay(carts, start):
    await carts.send(Add(sku="tea"))
    assert await (await start()).send(Add(sku="jam")) == [["tea", "jam"], 3]


async def test_an_expected_version_is_checked_and_not_retried(carts):
    both = [carts.send(Add(sku=sku, version=1)) for sku in ("tea", "jam")]
    first, second = await asyncio.gather(*both, return_exceptions=True)
    assert first == [["tea"], 2]
    assert (second.code, second.details) == ("version_mismatch", {"expected": 1, "actual": 2})


async def test_another_aggregate_is_created_atomically(carts):
    await carts.send(Add(sku="tea"))
    await carts.send(Split(into="c2"))
    assert await carts.send(Add(cart="c2", sku="jam")) == [["tea", "jam"], 2]
    assert await code_of(carts.send(Split(into="c2"))) == "subject_exists"
    assert len(await carts.events("/carts/c1")) == 3


async def test_an_aggregate_cannot_be_created_from_an_applier(domain, start):
    @domain.include
    class Spawner(Aggregate, subject="/carts/{cart}"):
        @creates
        def open(self, command: Open):
            self.apply(Opened())

        @applies
        def _opened(self, event: Opened):
            self.create(Spawner, "c2")

    with pytest.raises(NonTransientException, match="cannot be created during replay"):
        await (await start()).send(Open())


async def test_a_custom_resolver_names_the_target_and_version(domain, start):
    class Poke(
        Command,
        name="carts.poke",
        subject=lambda command: f"/carts/{command.etag.partition('@')[0]}",
        expected_version=lambda command: int(command.etag.partition("@")[2]),
    ):
        etag: str

    @domain.include
    class Poked(Cart):
        @handles
        def poke(self, command: Poke):
            return self.aggregate_version

    router = await start()
    await router.send(Open())
    assert await router.send(Poke(etag="c1@1")) == 1
    assert await code_of(router.send(Poke(etag="c1@5"))) == "version_mismatch"


def test_a_field_without_a_default_stops_start_up(domain, start):
    @domain.include
    class Bare(Aggregate):
        owner: str

    with pytest.raises(ConfigurationError, match="Bare: give a default to owner"):
        start()


class TestStateStored:
    @pytest.fixture
    def store(self, any_store):
        return any_store

    @pytest.fixture
    def domain(self, gate):
        domain = Domain("test")

        class Counted(Event, name="test.carts.counted"): ...

        @domain.include
        class Stored(Aggregate, state_stored=True):
            items: list[str] = []
            applied: int = 0

            @creates
            def open(self, command: Open): ...

            @handles
            async def add(self, command: Add):
                await gate.wait()
                self.items.append(command.sku)
                self.apply(Counted())
                if command.sku == "bad":
                    raise Rejected
                return [self.items, self.applied, self.aggregate_version]

            @applies
            def _counted(self, event: Counted):
                self.applied += 1

        return domain

    async def test_it_is_saved_with_its_events_and_loaded_without_replay(self, start):
        router = await start()
        await router.send(Open())
        await router.send(Add(sku="tea"))
        assert await code_of(router.send(Add(sku="bad"))) == "rejected"
        assert await (await start()).send(Add(sku="jam", version=2)) == [["tea", "jam"], 2, 2]
        assert len(await router.events("/carts/c1")) == 2
        assert await code_of(router.send(Open())) == "subject_exists"

    async def test_a_concurrent_save_is_a_conflict(self, start, gate):
        one, two = await start(), await start()
        await one.send(Open())
        result = await gate.race(one.send(Add(sku="tea")), two.send(Add(sku="jam")))
        assert result == [["jam", "tea"], 2, 2]


async def test_a_saved_state_keeps_a_new_order_of_its_keys(domain, start):
    @domain.include
    class Rota(Aggregate, state_stored=True):
        turns: dict[str, int] = {"ada": 0, "bob": 0}

        @creates
        def open(self, command: Open): ...

        @handles
        def take_turn(self, command: Add):
            first = next(iter(self.turns))
            self.turns[first] = self.turns.pop(first)
            return first

    router = await start()
    await router.send(Open())
    assert [await router.send(Add(sku="tea")) for _ in range(3)] == ["ada", "bob", "ada"]


async def test_a_saved_state_keeps_a_new_order_in_a_field_of_a_subclass(domain, start):
    class Policy(BaseModel): ...

    class RoundRobin(Policy):
        turns: dict[str, int] = {"ada": 0, "bob": 0}

    @domain.include
    class Rota(Aggregate, state_stored=True):
        policy: Policy | None = None

        @creates
        def open(self, command: Open):
            self.policy = RoundRobin()

        @handles
        def take_turn(self, command: Add):
            turns = self.policy.turns
            first = next(iter(turns))
            turns[first] = turns.pop(first)
            return first

    router = await start()
    await router.send(Open())
    assert [await router.send(Add(sku="tea")) for _ in range(3)] == ["ada", "bob", "ada"]
