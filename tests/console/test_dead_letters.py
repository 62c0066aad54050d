import pika
import pytest

from tests.support import bank
from tests.support.waiting import until
from worker.admin.dead_letter_causes import SAMPLE_SIZE

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def console(site, open_console):
    site.serve(bank.domain).stop()
    return open_console()


def add_letters(peer, causes, time="2026-01-01T00:00:00.000Z", body=b"{}", headers=None):
    """`causes` leads from each letter's id to its message."""
    before = peer.depth(peer.dead)
    with peer.channel.connection.channel() as channel:
        for id, message in causes.items():
            cause = {"code": "handler_error", "status": "failed", "message": message, "time": time}
            own = {f"x-cqrs-{name}": value for name, value in cause.items()} | (headers or {})
            properties = pika.BasicProperties(type="deposit", message_id=id, headers=own)
            channel.basic_publish("", peer.dead, body, properties)
        # Closing the channel would drop what a slow queue has not taken from it yet.
        until(lambda: peer.depth(peer.dead) == before + len(causes))


def take_all(peer, queue, count):
    until(lambda: peer.depth(queue) == count)
    return [peer.take(queue).properties for _ in range(count)]


def test_letters_are_grouped_by_cause_and_only_the_agreed_ones_are_redriven(console, peer):
    assert "No dead letters" in console.read("/dead")
    add_letters(peer, {"a": "KeyError: 'ann'", "other": "ValueError: 7", "b": "KeyError: 'bo'"})
    page = console.read("/dead")
    assert "2 deposit handler_error KeyError" in page and "1 deposit handler_error Value" in page
    question = console.link("/dead", "/dead/redrive")
    assert "Redrive 2 dead letters?" in console.read(question)
    redrive = console.link(question, "/dead/redrive")

    add_letters(peer, {"later": "KeyError: 'cy'"}, time="2026-01-02T00:00:00.000Z")
    assert "Redrove 2 dead letters." in console.read(console.submit(redrive))
    assert "Redrove 0 dead letters. 2 had already left" in console.read(console.submit(redrive))
    assert {each.message_id for each in take_all(peer, peer.queue, 2)} == {"a", "b"}
    assert {each.message_id for each in take_all(peer, peer.dead, 2)} == {"other", "later"}


@pytest.mark.parametrize("status", ["rejected", "failed"])
def test_a_redrive_warns_that_a_rejection_is_decided_again(console, peer, status):
    add_letters(peer, {"a": "no"}, headers={"x-cqrs-status": status})
    question = console.read(console.link("/dead", "/dead/redrive"))
    assert ("decided again and may now succeed" in question) == (status == "rejected")
    assert "decided again" not in console.read(console.link("/dead", "/dead/purge"))


def test_one_letter_is_purged_although_another_has_its_id(console, peer):
    add_letters(peer, {"twin": "KeyError"}, body=b'{"n": 1}')
    add_letters(peer, {"twin": "KeyError"}, body=b'{"n": 2}', time="2026-01-02T00:00:00.000Z")
    letter = console.link(console.link("/dead", "/dead/causes/"), "/dead/letters/")
    assert '{"n": 2}' in console.read(letter)
    assert "Purged 1 dead" in console.read(console.press(console.link(letter, "/dead/purge")))
    assert "No such dead letter" in console.read(letter, 404)
    assert peer.take(peer.dead).json == {"n": 1}


def test_browsing_delivers_each_letter_once_and_keeps_their_order(console, peer):
    add_letters(peer, dict.fromkeys("abcde", "KeyError"))
    for _ in range(5):
        assert "5 letters" in console.read(console.link("/dead", "/dead/causes/"))
        console.read("/")
    found = take_all(peer, peer.dead, 5)
    assert [each.message_id for each in found] == list("abcde")
    assert {each.headers["x-delivery-count"] for each in found} == {1}


def test_reading_again_and_again_keeps_the_order_and_uses_up_no_deliveries(console, peer):
    ids = [str(n) for n in range(60)]
    add_letters(peer, dict.fromkeys(ids, "KeyError"))
    for _ in range(7):
        assert "60 deposit" in console.read("/dead?fresh")
    found = take_all(peer, peer.dead, 60)
    assert [each.message_id for each in found] == ids
    assert max(each.headers.get("x-delivery-count", 0) for each in found) <= 2


def test_a_long_queue_is_sampled_and_counted_whole_before_a_purge(console, peer):
    total = SAMPLE_SIZE + 20
    add_letters(peer, {str(n): f"KeyError: {n}" if n else "ValueError" for n in range(total)})
    assert f"This is a sample: the first {SAMPLE_SIZE} of {total} letters" in console.read("/dead")
    letter = console.link(console.link("/dead", "/dead/causes/"), "/dead/letters/")
    for n in range(4):
        add_letters(peer, {f"new-{n}": "KeyError: 0"})
        assert "KeyError" in console.read(letter)
    total += 4
    question = console.press(console.link("/dead", "/dead/purge"))
    assert f"Purge {total - 1} dead letters?" in console.read(question)
    assert f"Purged {total - 1} dead letters." in console.read(console.press(question))
    assert [each.message_id for each in take_all(peer, peer.dead, 1)] == ["0"]


def test_what_a_letter_holds_is_shown_as_text_without_its_secrets(console, peer):
    body = f'{{"note": "{MARKUP}", "login": {{"password": "hunter2"}}, "sum": 1.10}}'.encode()
    message = f"{MARKUP} amqp://app:hunter2@broker Login(api_key='hunter2') \x1b[2J"
    headers = {"Authorization": "hunter2", MARKUP: MARKUP, "x-cqrs-subject": MARKUP}
    add_letters(peer, {f'">{MARKUP}': message}, body=body, headers=headers, time=MARKUP)
    cause = console.link("/dead", "/dead/causes/")
    letter = console.link(cause, "/dead/letters/")
    others = [console.link(letter, start) for start in ("/dead/redrive", "/command")]
    for path in ("/dead", cause, letter, *others):
        assert MARKUP in console.read(path)
        source = console.get(path).text
        assert not [each for each in (MARKUP, "hunter2", "\x1b") if each in source]
    assert '"sum": 1.10' in console.read(letter)
