"""Data that an object holds outside its fields is derived again, or else it is refused."""

from dataclasses import InitVar, dataclass, field

import pytest
from pydantic import BaseModel, PrivateAttr

from tests.values.shelf import (
    Read,
    Write,
    aggregate_class,
    change,
    event_class,
    publish,
    save,
    send,
)
from worker import Domain, NonTransientException, Publisher


@dataclass
class Visits:
    count: int = 0

    def __post_init__(self):
        self.visitors = set()


@dataclass
class Price:
    cents: int
    discount: InitVar[int] = 0

    def __post_init__(self, discount):
        self.discount = discount


class Card(BaseModel):
    number: str


def visited():
    visits = Visits()
    visits.visitors.add("ann")
    return visits


def blocked():
    card = Card(number="1")
    card._blocked = True
    return card


@pytest.mark.parametrize(
    ("value", "name"), [(visited(), "visitors"), (blocked(), "_blocked"), (Price(5, 1), "discount")]
)
def test_an_undeclared_attribute_is_refused_by_name(sqlite, value, name):
    with pytest.raises(NonTransientException, match=rf"value\.{name} "):
        publish(sqlite, event_class(value=(type(value), ...))(value=value))
    with pytest.raises(NonTransientException, match=rf"value\.{name} "):
        save(sqlite, aggregate_class(value=(type(value) | None, None)), value=value)


def test_an_undeclared_attribute_of_an_aggregate_is_refused(sqlite):
    with pytest.raises(NonTransientException, match="_frozen is private, and would be lost"):
        save(sqlite, aggregate_class(balance=(int, 0)), _frozen=True)


def test_a_snapshot_does_not_forget_an_undeclared_attribute(sqlite):
    cls, domain = event_class(), Domain("things")
    domain.snapshot(Visits, every=2)

    @domain.rebuild
    def noted(visits: Visits | None, event: cls) -> Visits:
        visits = visits or Visits()
        visits.count += 1
        visits.visitors.add(visits.count)
        return visits

    @domain.handle
    def write(command: Write, publisher: Publisher[Visits]) -> None:
        publisher.publish(cls())

    @domain.handle
    def read(command: Read, visits: Visits) -> set[int]:
        return visits.visitors

    send(domain, sqlite, *[Write()] * 5)
    assert send(domain, sqlite, Read()) == {1, 2, 3, 4, 5}


class Tally:
    def __init__(self):
        self.count = 0


class PrivateTally(BaseModel):
    _tally: Tally = PrivateAttr(default_factory=Tally)


@dataclass
class UndeclaredTally:
    def __post_init__(self):
        self._tally = Tally()


@pytest.mark.parametrize("model", [PrivateTally, UndeclaredTally])
@pytest.mark.parametrize("step", [0, 1])
def test_a_snapshot_is_used_only_if_its_helpers_are_as_new(sqlite, model, step):
    cls, domain, replayed = event_class(), Domain("things"), []
    domain.snapshot(model, every=2)

    @domain.rebuild
    def noted(state: model | None, event: cls) -> model:
        state = state or model()
        state._tally.count += step
        replayed.append(event)
        return state

    @domain.handle
    def write(command: Write, publisher: Publisher[model]) -> None:
        publisher.publish(cls())

    @domain.handle
    def read(command: Read, state: model) -> int:
        return state._tally.count

    send(domain, sqlite, *[Write()] * 5)
    replayed.clear()
    assert send(domain, sqlite, Read()) == 5 * step
    assert (len(replayed) == 5) == bool(step)


@dataclass
class Leaf:
    name: str


@dataclass
class Branch:
    leaves: list[Leaf] = field(default_factory=list)

    def __post_init__(self):
        for leaf in self.leaves:
            leaf.holder = self


class Line(BaseModel):
    name: str
    _holder: object = PrivateAttr(None)

    @property
    def holder(self):
        return self._holder


class Invoice(BaseModel):
    leaves: list[Line]

    def model_post_init(self, context):
        for line in self.leaves:
            line._holder = self


@pytest.mark.parametrize("value", [Branch([Leaf("a")]), Invoice(leaves=[Line(name="a")])])
def test_a_derived_link_to_the_holder_is_kept(sqlite, value):
    cls = aggregate_class(value=(type(value) | None, None))
    save(sqlite, cls, value=value)
    read = change(sqlite, cls).value
    assert read.leaves[0].holder is read
