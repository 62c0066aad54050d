"""Each kind of value, on each way that it can travel, is kept or is refused by its field."""

from collections import defaultdict
from decimal import Decimal
from itertools import chain

import pytest
from pydantic import create_model

from tests.values.kinds import KEPT, REFUSED
from tests.values.shapes import spelled_out
from tests.values.shelf import (
    Write,
    aggregate_class,
    change,
    event_class,
    publish,
    replay,
    save,
)
from worker import Command, Domain, NonTransientException, Rejected, Router

pytestmark = pytest.mark.filterwarnings("ignore:Pydantic serializer warnings")

# A worker runs every validator on a command, and builds no class that its type does not allow.
NOT_IN_COMMANDS = {
    *(name for name in KEPT if name.endswith("that scales")),
    *("a root model's subclass", "an __init__ with other arguments"),
    *("an enum of decimals", "a model in any"),
}
# A reply is plain JSON, and holds no secret.
NOT_IN_RESULTS = {"a custom class", "not a number"} | {
    name
    for name, (_, value) in KEPT.items()
    if "Secret" in repr(value) and name != "a secret with its own serializer"
}


def fields_of(kinds):
    return {f"field_{n}": kind for n, kind in enumerate(kinds)}


def assert_kept(given, read):
    changed = [
        kind
        for name, kind in fields_of(KEPT).items()
        if spelled_out(getattr(read, name)) != spelled_out(getattr(given, name))
    ]
    assert not changed


@pytest.mark.parametrize("camel_case", [False, True])
def test_every_kind_is_kept_in_an_event(sqlite, camel_case):
    cls = event_class(**{name: (KEPT[kind][0], ...) for name, kind in fields_of(KEPT).items()})
    event = cls(**{name: KEPT[kind][1] for name, kind in fields_of(KEPT).items()})
    publish(sqlite, event, camel_case=camel_case)
    assert_kept(event, *replay(sqlite, cls, camel_case=camel_case))


def test_every_kind_is_kept_in_a_saved_state(sqlite):
    cls = aggregate_class(**{name: (KEPT[k][0], None) for name, k in fields_of(KEPT).items()})
    given = cls(**{name: KEPT[kind][1] for name, kind in fields_of(KEPT).items()})
    save(sqlite, cls, **dict(given))
    assert_kept(given, change(sqlite, cls))


@pytest.mark.parametrize("kind", REFUSED)
def test_what_would_change_is_not_stored(sqlite, kind):
    annotation, value, field = REFUSED[kind]
    with pytest.raises(NonTransientException, match=f"Noted cannot be stored: {field}"):
        publish(sqlite, event_class(value=(annotation, ...))(value=value))
    with pytest.raises(NonTransientException, match=f"cannot be saved: {field}"):
        save(sqlite, aggregate_class(value=(annotation, None)), value=value)


async def test_every_kind_is_kept_in_a_repeated_result(sqlite):
    domain, refused = Domain("things"), set()

    @domain.handle
    def write(command: Write):
        return {"value": KEPT[command.id][1]}

    async with Router(domain, sqlite) as router:
        for kind in KEPT:
            try:
                first = await router.send(Write(id=kind), id=kind)
            except NonTransientException as refusal:
                assert "value" in str(refusal) and "tok-123" not in str(refusal)
                refused.add(kind)
            else:
                repeat = await router.send(Write(id=kind), id=kind)
                assert spelled_out(repeat) == spelled_out(first), kind
    assert refused == NOT_IN_RESULTS


def test_every_kind_is_kept_in_a_command(site):
    domain, seen, commands, refused = Domain("things"), [], {}, set()
    for kind, (annotation, value, *_) in (KEPT | REFUSED).items():
        keywords = {"subject": "/things", "name": kind}
        cls = create_model("Take", __base__=Command, __cls_kwargs__=keywords, value=annotation)
        commands[kind] = cls(value=value)

        @domain.handle
        def take(command: cls) -> None:
            seen.append(command)

    site.serve(domain)
    client = site.client()
    for kind, command in commands.items():
        try:
            client.send(command)
        except Rejected as refusal:
            assert refusal.details[0]["field"].startswith("value"), kind
            refused.add(kind)
        else:
            assert spelled_out(seen.pop()) == spelled_out(command), kind
    assert refused == NOT_IN_COMMANDS | REFUSED.keys()


@pytest.mark.parametrize(
    "result",
    [
        b"key",
        [b"", "é".encode()],
        {(1, "a"): {(2,): Decimal(3)}, "b": None},
        {None: Decimal(1), "a": 2},
        defaultdict(list, {2031: [Decimal(1)]}),
        [bytearray(b"key")],
    ],
    ids=repr,
)
async def test_bytes_and_tuple_keys_come_back_in_a_repeated_result(sqlite, result):
    domain = Domain("things")

    @domain.handle
    def write(command: Write):
        return result

    async with Router(domain, sqlite) as router:
        results = [await router.send(Write(id="a"), id="a") for _ in range(2)]
    assert spelled_out(results) == spelled_out([result, result])


async def test_a_result_may_be_any_iterator_or_have_a_function_for_its_defaults(sqlite):
    domain = Domain("things")

    @domain.handle
    def write(command: Write):
        if command.id == "iterator":
            return chain([Decimal(1)], reversed([3, 2]))
        totals = defaultdict(lambda: defaultdict(lambda: Decimal("0.00")))
        totals[2031]["tea"] += 1
        return totals

    async with Router(domain, sqlite) as router:
        for _ in range(2):
            items = await router.send(Write(id="iterator"), id="a")
            assert spelled_out(items) == spelled_out([Decimal(1), 2, 3])
            totals = await router.send(Write(id="totals"), id="b")
            assert repr([totals[2031]["tea"], totals[2032]["tea"]]) == (
                "[Decimal('1.00'), Decimal('0.00')]"
            )
