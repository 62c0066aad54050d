"""What a handler has scheduled goes through the broker, the way of every command."""

import asyncio
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.support.proxy import Proxy
from tests.support.reminders import (
    LATER,
    NO,
    Chime,
    Drop,
    Plan,
    Reminders,
    Ring,
    done,
    stored,
    wait_until_all_has_ended,
    wait_until_passed_on,
)
from tests.support.waiting import until
from worker import Command, Domain, Router
from worker.admin.scheduled_changes import cancel_scheduled, run_scheduled_now
from worker.amqp.consumer import delivery_handler, poison_detector, publisher
from worker.amqp.transport.framing import ACK, METHOD_ID


def plan_without_a_worker(site, *plans):
    async def send():
        async with Router(Reminders().domain, site.store) as router:
            for plan in plans:
                await router.send(plan)

    asyncio.run(send())


def redrive(site, letter):
    site.peer.channel.basic_publish("", site.queue, letter.body, letter.properties)


def test_a_due_command_keeps_all_it_was_given_through_a_retry(pgbouncer, site_on):
    site, app = site_on(pgbouncer), Reminders()
    app.errors = [LATER]
    site.serve(app.domain, retry_delays="0.05")
    before = datetime.now(UTC)
    site.client().send(Plan(seconds=0.2, key="k"), id="p1", metadata={"correlation_id": "c" * 300})
    wait_until_all_has_ended(site)
    first, second = app.seen
    assert (first.attempt, second.attempt, first.id) == (1, 2, second.idempotency_key)
    for envelope in app.seen:
        assert repr(envelope.command.value) == repr(Decimal("1.10"))
        assert envelope.metadata == {"causation_id": "p1", "wide": 2**70, "text": "ü\n"}
        assert envelope.correlation_id == "c" * 300
        assert envelope.user_id == site.peer.channel.connection._impl.params.credentials.username
        assert (envelope.due_at - before).total_seconds() >= 0.2
    [event] = site.events()
    assert datetime.fromisoformat(str(event.time)) >= first.due_at.replace(microsecond=0)


def test_a_due_command_reaches_its_category_and_names_no_false_sender(site):
    (app := Reminders()).errors = [NO, NO]
    plan_without_a_worker(site, Plan(note="a", slow=True), Plan(note="b"))
    site.serve(app.domain)
    letters = [site.peer.take(site.peer.dead) for _ in range(2)]
    queues = {each.cause("command"): each.cause("queue") for each in letters}
    assert queues["chime"] == f"{site.queue}.category.slow"
    assert queues["ring"] == site.queue
    assert stored(site) == []
    for letter in letters:
        redrive(site, letter)
    until(lambda: sorted(done(site)) == ["a", "b"], "for the redriven commands")
    assert [each.user_id for each in app.seen] == [None] * 4


def test_a_cancel_wins_over_a_command_that_another_worker_is_running(sql_store, site_on):
    site, app = site_on(sql_store), Reminders()
    app.may_ring.clear()
    site.serve(app.domain, categories="default")
    runner = site.serve(app.domain, categories="slow")
    client = site.client()
    client.send(Plan(key="k", slow=True, compensated=True))
    until(lambda: app.seen, "for the handler")
    client.send(Drop())
    app.may_ring.set()
    runner.stop()
    assert (done(site), stored(site)) == ([], [])
    assert site.peer.depth(site.peer.dead) == site.peer.depth(f"{site.queue}.category.slow") == 0


def test_a_cancel_wins_in_the_queue_and_a_forged_marker_gains_nothing(site):
    app, peer, slow = Reminders(), site.peer, f"{site.queue}.category.slow"
    site.serve(app.domain, categories="default")
    client = site.client()
    for note in ("cancelled", "wanted"):
        client.send(Plan(note=note, key="k", slow=True, compensated=True))
    wait_until_passed_on(site)
    cancelled, wanted = peer.take(slow), peer.take(slow)
    client.send(Drop(note="cancelled"))
    waiting, genuine = stored(site), wanted.properties

    marker = genuine.headers["x-scheduled"]
    for body, text in ((b"{", marker), (wanted.body, marker.replace("true", "false")), (b"{}", 5)):
        headers = genuine.headers | {"x-scheduled": text}
        own = {"message_id": genuine.message_id, "content_type": genuine.content_type}
        reply = peer.call("chime", body, headers=headers, content_encoding="scheduled", **own)
        assert reply["error"]["code"] == peer.take(peer.dead).cause("code") == "invalid_message"
    assert (stored(site), done(site)) == (waiting, [])

    for message in (cancelled, wanted):
        peer.channel.basic_publish("", slow, message.body, message.properties)
    runner = site.serve(app.domain, categories="slow")
    wait_until_all_has_ended(site)
    runner.stop()
    assert [each.command.note for each in app.seen] == done(site) == ["wanted"]
    assert peer.depth(peer.dead) == peer.depth(slow) == 0


def test_a_redrive_succeeds_only_while_the_command_is_wanted(site):
    (app := Reminders()).errors = [NO] * 3
    site.serve(app.domain)
    client, peer, letters = site.client(), site.peer, []
    for plan in (Plan(compensated=True), Plan(note="dropped", key="k"), Plan(note="kept", key="k")):
        client.send(plan)
        letters.append(peer.take(peer.dead))
    client.send(Drop(note="dropped"))
    for letter in letters:
        redrive(site, letter)
    assert {peer.take(peer.dead).cause("code") for _ in range(2)} == {"no", "cancelled"}
    wait_until_all_has_ended(site)
    assert done(site) == ["apology for no", "kept"]


def test_an_operator_runs_a_failed_command_again(site):
    (app := Reminders()).errors = [NO]
    site.serve(app.domain)
    site.client().send(Plan(key="k"))
    id = site.peer.take(site.peer.dead).cause("id")
    site.on_store(lambda store: run_scheduled_now(store, id))
    wait_until_all_has_ended(site)
    assert done(site) == ["n1"]


def test_an_operators_cancel_wins_in_the_queue_and_over_a_repeat(site):
    app, peer, slow = Reminders(), site.peer, f"{site.queue}.category.slow"
    site.serve(app.domain, categories="default")

    async def submit():
        async with Router(app.domain, site.store) as router:
            await router.submit(Chime(), id="c1")

    asyncio.run(submit())
    wait_until_passed_on(site)
    site.on_store(lambda store: cancel_scheduled(store, "c1"))
    site.serve(app.domain, categories="slow")
    later = {"x-not-before": "2099-01-01T00:00:00Z"}
    assert peer.call("chime", {}, message_id="c1", headers=later)["error"]["code"] == "cancelled"
    asyncio.run(submit())
    site.client().send(Chime())
    assert (len(app.seen), stored(site), peer.depth(slow)) == (1, [], 0)
    assert "x-not-before" in peer.take(peer.dead).properties.headers
    assert peer.depth(peer.dead) == 0


class StricterRing(Command, name="ring", subject="/bells/{note}"):
    note: str
    volume: int


@pytest.mark.parametrize(
    ("ring", "code"), [(StricterRing, "invalid_command"), (None, "unknown_command")]
)
def test_a_command_whose_class_has_changed_is_one_dead_letter(site, ring, code):
    plan_without_a_worker(site, Plan(note="plain"), Plan(note="paid", compensated=True))
    worker, peer = site.serve(Reminders(ring).domain), site.peer
    letters = [peer.take(peer.dead) for _ in range(2)]
    wait_until_all_has_ended(site)
    worker.stop()
    assert [each.cause("code") for each in letters] == [code] * 2
    assert (done(site), peer.depth(peer.dead)) == ([f"apology for {code}"], 0)

    site.serve(Reminders().domain)
    for letter in letters:
        redrive(site, letter)
    assert peer.take(peer.dead).json["note"] == "paid"
    until(lambda: done(site) == [f"apology for {code}", "plain"], "for the plain command")


def test_a_cancelled_command_that_has_become_unreadable_leaves_no_dead_letter(site):
    async def submit():
        async with Router(Reminders().domain, site.store) as router:
            await router.submit(Chime(), id="c1")

    passing_on = site.serve(Reminders().domain, categories="default")
    asyncio.run(submit())
    wait_until_passed_on(site)
    passing_on.stop()
    site.on_store(lambda store: cancel_scheduled(store, "c1"))

    class StricterChime(StricterRing, name="chime"): ...

    domain = Domain("reminders")

    @domain.handle(category="slow")
    def chime(command: StricterChime) -> None: ...

    worker, slow = site.serve(domain), f"{site.queue}.category.slow"
    until(lambda: not site.peer.depth(slow))
    worker.stop()
    assert (site.peer.depth(slow), site.peer.depth(site.peer.dead)) == (0, 0)


@pytest.mark.parametrize("crashes", [3, 4])
def test_a_poisonous_command_is_compensated(site, monkeypatch, crashes):
    async def mark(self, key):
        return crashes

    monkeypatch.setattr(delivery_handler, "is_suspect", lambda each: each.properties.type == "ring")
    monkeypatch.setattr(poison_detector.PoisonDetector, "_leave_note", mark)
    plan_without_a_worker(site, Plan(compensated=True))
    site.serve(Reminders().domain)
    assert site.peer.take(site.peer.dead).cause("code") == "poison"
    wait_until_all_has_ended(site)
    assert done(site) == ["apology for poison"]


def test_a_command_that_no_queue_took_is_published_again(site, monkeypatch):
    repaired, repair = [], publisher.ConfirmingPublisher.repair

    async def noted(self, confirm):
        repaired.append(confirm.name)
        await repair(self, confirm)

    monkeypatch.setattr(publisher.ConfirmingPublisher, "repair", noted)
    site.serve(Reminders().domain, categories="default")
    site.peer.channel.queue_delete(slow := f"{site.queue}.category.slow")
    site.client().send(Plan(slow=True))
    wait_until_passed_on(site)
    assert (repaired[0], site.peer.take(slow).properties.type) == ("UNROUTABLE", "chime")


def test_a_lost_confirm_loses_and_doubles_no_command(site):
    notes = [f"n{number:02}" for number in range(40)]
    plan_without_a_worker(site, *(Plan(note=note, key="k") for note in notes))
    with Proxy(site.broker) as proxy:
        proxy.lose_answer(b"x-scheduled", METHOD_ID.pack(*ACK))
        worker = site.serve(Reminders().domain, broker=proxy.url)
        worker.wait_for("broker.unavailable")
        wait_until_all_has_ended(site)
        worker.stop()
    assert (sorted(done(site)), site.peer.depth(site.peer.dead)) == (notes, 0)


KILLED = """
import os, signal
from tests.support.reminders import domain
from worker.amqp.consumer.destination import BrokerDestination
setattr(BrokerDestination, {step!r}, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
"""


@pytest.mark.parametrize("step", ["_route", "_on_confirm"], ids=["unsent", "sent"])
def test_a_worker_that_is_killed_while_it_sends_loses_and_doubles_nothing(site, step):
    (site.folder / "killed.py").write_text(KILLED.format(step=step))
    first = site.spawn("killed:domain")
    site.client().submit(Plan(key="k"))
    assert first.exit_code() == -9
    assert stored(site, ["due:"])
    site.on_store(lambda store: store.put("scheduler:reminders", None))  # As if the lease ran out.
    second = site.serve(Reminders().domain)
    wait_until_all_has_ended(site)
    site.client().send(Ring(note="last"))
    second.stop()
    assert (done(site), site.peer.depth(site.peer.dead)) == (["n1", "last"], 0)
