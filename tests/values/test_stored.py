"""What a reader gets after time has passed, or the code has changed."""

import dataclasses
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from typing import Annotated, Any
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import pytest
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    FutureDatetime,
    PlainValidator,
    SecretStr,
    create_model,
    model_validator,
)
from typing_extensions import TypedDict

from tests.support.waiting import until
from tests.values.kinds import BERLIN, CARD, NOON, TOKEN, Frozen, Line, Payment, Status
from tests.values.shapes import spelled_out
from tests.values.shelf import (
    Log,
    Read,
    Write,
    aggregate_class,
    change,
    event_class,
    events_domain,
    publish,
    replay,
    save,
    send,
)
from worker import Domain, Entity, Event, NonTransientException, Publisher, TransientException
from worker.testing import Scenario


def test_a_secret_is_stored_and_stays_out_of_the_log(sqlite, caplog):
    caplog.set_level("DEBUG", logger="worker")
    noted, thing = event_class(token=SecretStr), aggregate_class(token=(SecretStr, None))
    publish(sqlite, noted(token=TOKEN))
    assert replay(sqlite, noted)[0].token.get_secret_value() == "tok-123"
    save(f"{sqlite}2", thing, token=TOKEN)
    assert change(f"{sqlite}2", thing).token.get_secret_value() == "tok-123"
    with pytest.raises(NonTransientException, match="token") as failure:
        replay(sqlite, event_class(token=int))
    assert "tok-123" not in f"{failure.value} {[each.msg for each in caplog.records]}"


def test_an_alias_a_subclass_and_a_zone_are_kept_in_the_test_kit_too():
    noted, seen = event_class(line=Line, paid=Payment, opens=time), []
    event = noted(line=Line(qty=12), paid=CARD, opens=time(9, tzinfo=BERLIN))
    Scenario(events_domain(noted, seen=seen)).given(event).when(Read()).then_events()
    assert (seen[0].line.quantity, seen[0].paid.card, seen[0].opens.tzinfo) == (12, "visa", BERLIN)


def test_an_entitys_subclass_is_saved_whole(sqlite):
    class Person(Entity, key="name"):
        name: str

    class Manager(Person):
        budget: int

    thing, staff = aggregate_class(staff=(list[Person], [])), [Manager(name="ada", budget=7)]
    save(sqlite, thing, staff=staff)
    assert spelled_out(change(sqlite, thing).staff) == spelled_out(staff)


def test_an_event_stays_readable_once_its_future_has_passed(sqlite):
    class Hold(BaseModel):
        until: FutureDatetime

        def __init__(self, **data):
            super().__init__(**data)

    def ahead(given):
        moment = datetime.fromisoformat(str(given))
        assert moment > datetime.now(UTC)
        return moment

    checked = Annotated[datetime, PlainValidator(ahead)]
    noted = event_class(until=FutureDatetime, hold=Hold, checked=checked)
    soon = datetime.now(UTC) + timedelta(seconds=0.5)
    event = noted(until=soon, hold=Hold(until=soon), checked=soon)
    publish(sqlite, event)
    until(lambda: datetime.now(UTC) > soon)
    assert replay(sqlite, noted) == [event]


def test_a_validator_that_multiplies_runs_once(sqlite):
    noted = event_class(cents=Annotated[int, AfterValidator(lambda euros: euros * 100)])
    publish(sqlite, noted(cents=5))
    assert replay(sqlite, noted)[0].cents == 500


def test_an_after_validator_that_would_migrate_is_named_in_the_log(sqlite, warnings):
    def modern_code(code):
        return code[:3]

    publish(sqlite, event_class(code=str)(code="EURO"))
    later = event_class(code=Annotated[str, AfterValidator(modern_code)])
    assert replay(sqlite, later)[0].code == "EURO"
    assert len(warnings("modern_code")) == 1


def test_before_validators_still_migrate_old_shapes(sqlite):
    class Noted(Event):
        cents: int = 0
        tags: Annotated[list[str], BeforeValidator(lambda v: v.split() if type(v) is str else v)]

        @model_validator(mode="before")
        @classmethod
        def from_euros(cls, data):
            if "euros" in data:
                data["cents"] = data.pop("euros") * 100
            return data

    publish(sqlite, event_class(euros=int, tags=str)(euros=5, tags="a b"))
    publish(f"{sqlite}2", event_class(euros=int, tags=list)(euros=5, tags=["a", "b"]))
    for store in (sqlite, f"{sqlite}2"):
        assert replay(store, Noted) == [Noted(cents=500, tags=["a", "b"])]


def test_a_default_that_is_not_constant_is_named_once(sqlite, warnings):
    publish(sqlite, event_class("Tagged")())
    later = event_class("Tagged", ticket=(UUID, Field(default_factory=uuid4)), notes=(list, []))
    assert replay(sqlite, later) and replay(sqlite, later)
    [warning] = warnings("Tagged")
    assert "'ticket'" in warning and "upcaster" in warning
    with pytest.raises(NonTransientException, match="constant default"):
        replay(sqlite, event_class("Tagged", ticket=UUID))


@pytest.mark.parametrize("validate_assignment", [False, True])
def test_older_code_keeps_the_fields_that_it_does_not_know(sqlite, validate_assignment):
    def version(**more):
        config = {"validate_assignment": validate_assignment}
        item = create_model("Item", __config__=config, count=(int, 0), **more)
        point = dataclasses.make_dataclass(
            "Point", [(name, kind, default) for name, (kind, default) in more.items()]
        )
        fields = {"items": (list[item], []), "points": (dict[str, point], {}), **more}
        return aggregate_class(**fields), item, point

    def older_change(thing):
        thing.items.pop(0)
        thing.items[0].count = 2

    (old, *_), (new, item, point) = version(), version(due=(datetime | None, None))
    items = [item(), item(due=NOON)]
    save(sqlite, new, due=NOON, items=items, points={"a": point(NOON)})
    change(sqlite, old, older_change)
    thing = change(sqlite, new)
    assert thing.items[0].count == 2
    dues = [thing.due, thing.items[0].due, thing.points["a"].due]
    assert spelled_out(dues) == spelled_out([NOON] * 3)


def test_a_migrated_key_goes_while_unknown_fields_stay(sqlite):
    class Price(BaseModel):
        cents: int

        @model_validator(mode="before")
        @classmethod
        def from_euros(cls, data):
            return {**data, "cents": data["euros"] * 100} if "euros" in data else data

    stored = create_model("Price", euros=(int, 0), cents=(int, 0), tax=(int, 0))
    other = aggregate_class(price=(stored, None))
    save(sqlite, other, price=stored(euros=1, tax=7))
    change(sqlite, aggregate_class(price=(Price, None)), lambda it: setattr(it.price, "cents", 5))
    assert change(sqlite, other).price == stored(cents=5, tax=7)


def test_an_unknown_field_that_cannot_be_kept_is_named(sqlite, warnings):
    class Size(TypedDict):
        width: int

    area = dataclasses.make_dataclass("Area", [("width", int)], slots=True)
    newer = {"width": 1, "depth": 2}
    save(sqlite, aggregate_class(size=(dict, {}), area=(dict, {})), size=newer, area=newer)
    change(sqlite, aggregate_class(size=(Size, None), area=(area, None)))
    assert len(warnings("unknown field")) == 2 and warnings("Size") and warnings("Area")


def test_a_misspelt_field_is_logged_once_and_fails_in_the_test_kit(sqlite, warnings):
    sold = event_class("Sold", price=int, discount=(int, 0))
    for _ in range(2):
        publish(sqlite, sold(price=100, dicsount=50))
    assert replay(sqlite, sold) == [sold(price=100)] * 2
    [warning] = warnings("dicsount")
    assert "did you mean 'discount'" in warning
    scenario = Scenario(events_domain(sold, sold(price=100, dicsount=50)))
    with pytest.raises(AssertionError, match="dicsount"):
        scenario.when(Write()).then_events(sold)


class SeatHeld(Event): ...


def test_a_stored_type_that_nothing_takes_is_named_once(sqlite, warnings):
    for _ in range(2):
        publish(sqlite, SeatHeld())
    domain = Domain("things")

    @domain.rebuild
    def noted(event: event_class()) -> Log:
        return Log()

    @domain.handle
    def read(command: Read, log: Log | None) -> bool:
        return log is None

    assert send(domain, sqlite, Read())
    assert len(warnings("'SeatHeld'")) == 1


def test_a_class_that_is_not_loaded_is_a_transient_failure(sqlite, monkeypatch):
    publish(sqlite, event_class(paid=Payment)(paid=CARD))
    with pytest.raises(TransientException, match="CardPayment"):
        replay(sqlite, event_class(paid=create_model("Payment", amount=int)))
    publish(f"{sqlite}2", event_class(status=Any)(status=Status.OPEN))
    monkeypatch.delattr("tests.values.kinds.Status")
    with pytest.raises(TransientException, match="Status"):
        replay(f"{sqlite}2", event_class(status=Any))


@pytest.mark.parametrize("camel_case", [False, True])
def test_a_hint_follows_its_value_through_an_upcaster(sqlite, camel_case):
    key = "startsAt" if camel_case else "starts_at"
    old = event_class("Old", starts_at=datetime, price=Any, kept=Any, times=list[datetime])
    times = [NOON, datetime(2031, 1, 1, tzinfo=UTC)]
    event = old(starts_at=NOON, price=Decimal("1.50"), kept=Decimal(2), times=times)
    publish(sqlite, event, camel_case=camel_case)

    def upcast(event):
        was = event.payload
        payload = {"firstSlot": {"at": was[key]}, "price": 150, "times": was["times"][::-1]}
        return dataclasses.replace(event, type="New", payload=payload | {"kept": was["kept"]})

    new = event_class("New", first_slot=Frozen, price=int, kept=Any, times=list[datetime])
    expected = new(first_slot=Frozen(at=NOON), price=150, kept=Decimal(2), times=times[::-1])
    read = replay(sqlite, new, {"Old": upcast}, camel_case=camel_case)
    assert spelled_out(read) == spelled_out([expected])


def test_equal_values_that_an_upcaster_renames_keep_their_own_zones(sqlite):
    opens, closes = time(9, tzinfo=BERLIN), time(9, tzinfo=ZoneInfo("Asia/Tokyo"))
    publish(sqlite, event_class("Old", a=time, b=time)(a=opens, b=closes))

    def upcast(event):
        payload = {"opens": event.payload["a"], "closes": event.payload["b"]}
        return dataclasses.replace(event, type="New", payload=payload)

    [read] = replay(sqlite, event_class("New", opens=time, closes=time), {"Old": upcast})
    assert spelled_out([read.opens, read.closes]) == spelled_out([opens, closes])


@pytest.mark.parametrize(
    ("given", "start"),
    [
        ({"price": Decimal(10), "sku": "10"}, None),
        ([time(9, tzinfo=BERLIN), time(9)], None),
        ([NOON, datetime(2031, 1, 1, tzinfo=UTC)], 1),
    ],
)
def test_a_hint_does_not_pass_to_a_neighbour_in_an_upcaster(sqlite, given, start):
    publish(sqlite, event_class("Old", was=Any)(was=given))

    def upcast(event):
        was = event.payload["was"]
        payload = {"was": was[start:]} if start else {"now": was}
        return dataclasses.replace(event, type="New", payload=payload)

    new = event_class("New", was=(Any, None), now=(Any, None))
    [read] = replay(sqlite, new, {"Old": upcast})
    assert spelled_out(read.was or read.now) == spelled_out(given[start:] if start else given)


def test_a_secret_is_refused_in_metadata(sqlite):
    noted, domain = event_class(), Domain("things")
    domain.include(noted)

    @domain.handle
    def write(command: Write, publisher: Publisher) -> None:
        publisher.publish(noted(), metadata={"token": TOKEN})

    with pytest.raises(NonTransientException, match=r"metadata\.token is a secret"):
        send(domain, sqlite, Write())


BOTH_RELEASES = """
import asyncio, sys
from datetime import datetime
from zoneinfo import ZoneInfo
from pydantic import BaseModel, Field
from worker import *

class Line(BaseModel):
    quantity: int = Field(alias="qty")

class Route(BaseModel, serialize_by_alias=True):
    source: str = Field("", alias="target")
    target: str = Field("", alias="source")

class Noted(Event):
    at: datetime
    lines: list[Line]

class Thing(Aggregate, subject="/things/{id}", state_stored=True):
    route: Route = Route()
    at: datetime | None = None

class Note(Command, subject="/notes"):
    lines: int

class Save(Command, subject="/things/1"): ...

NOON = datetime(2030, 6, 1, 12, tzinfo=ZoneInfo("Europe/Berlin"))
domain = Domain("things")
domain.include(Thing)

class Seen(tuple): ...

@domain.rebuild
def noted(seen: Seen | None, event: Noted) -> Seen:
    return Seen([*(seen or ()), (event.at == NOON, [line.quantity for line in event.lines])])

@domain.handle
def note(command: Note, seen: Seen | None, publisher: Publisher[Seen]) -> str:
    publisher.publish(Noted(at=NOON, lines=[Line(qty=12)] * command.lines))
    return str(seen)

@domain.handle
async def save(command: Save, things: Repository[Thing]) -> str:
    try:
        thing = await things.get("1")
    except Rejected:
        thing = things.new("1")
    found = f"{thing.route.source}>{thing.route.target} {thing.at == NOON}"
    thing.route, thing.at = Route(target=f"{thing.route.source}a", source="b"), NOON
    things.save(thing)
    return found

async def main(store, lines):
    async with Router(domain, store) as router:
        return f"{await router.send(Note(lines=int(lines)))} {await router.send(Save())}"
"""


async def test_the_release_and_today_read_each_other(sqlite, release):
    released, today = f"{BOTH_RELEASES}\nprint(asyncio.run(main(*sys.argv[1:])))", {}
    exec(BOTH_RELEASES, today)
    assert release.run(released, sqlite, "0") == "None > False"
    assert await today["main"](sqlite, 1) == "((True, []),) a>b True"
    assert release.run(released, sqlite, "0") == "((True, []), (True, [12])) aa>b True"
