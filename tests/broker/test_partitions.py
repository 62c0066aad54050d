import random
from collections import Counter

import pytest

from tests.support import bank
from tests.support.servers import HASH_PLUGIN
from tests.support.site import Site
from tests.support.waiting import until
from worker.ops.local_servers import PrivateNode

BANK = "tests.support.bank:domain"


@pytest.fixture(scope="module")
def node(needs):
    needs("rabbitmq-server")
    with PrivateNode(plugins=[HASH_PLUGIN]) as node:
        yield node


@pytest.fixture(scope="module")
def broker(node):
    return node.url


def shares(*workers):
    held = (worker.logged("worker.ready")[-1]["queues"] for worker in workers)
    return sorted(sum(".partition." in queue for queue in queues) for queues in held)


def test_workers_share_the_partitions_evenly_as_they_join_and_leave(site):
    workers = [site.serve(bank.domain, partitions=6) for _ in range(3)]
    until(lambda: shares(*workers) == [2, 2, 2])
    workers.pop(0).stop()
    until(lambda: shares(*workers) == [3, 3])
    until(lambda: [site.peer.consumers(f"{site.queue}.partition.{n}") for n in range(6)] == [1] * 6)


@pytest.mark.parametrize("through", ["exchange", "queue"])
def test_order_holds_through_retries_kills_and_joins(postgres, site_on, through):
    site, chance = site_on(postgres), random.Random(1)
    settings = {"partitions": 4, "retry_delays": "0.02,0.02", "prefetch": 32}
    workers, sent = [site.spawn(BANK, **settings) for _ in range(2)], Counter()

    def publish(count):
        for _ in range(count):
            sent[account := f"a{chance.randrange(8)}"] += 1
            flaky = {"how": "transient", "until_attempt": 2} if chance.random() < 0.05 else None
            route = {"exchange": site.queue, "headers": {"x-subject": f"/accounts/{account}"}}
            site.peer.publish(
                "misbehave" if flaky else "deposit",
                {"account": account, **(flaky or {})},
                message_id=f"{account}:{sent[account]}",
                reply_to=None,
                **(route if through == "exchange" else {}),
            )

    for ending in ("kill", "stop", "kill"):
        workers.append(site.spawn(BANK, ready=False, **settings))
        for _ in range(10):
            publish(40)
            if workers[-1].logged("worker.ready"):
                break
        publish(100)
        getattr(workers.pop(0), ending)()
        publish(50)

    until(lambda: len(site.events()) == sent.total(), seconds=90)
    events = site.events()
    for account, count in sent.items():
        ids = [e.metadata["command_id"] for e in events if e.subject == f"/accounts/{account}"]
        assert ids == [f"{account}:{n}" for n in range(1, count + 1)]


def test_our_client_supplies_the_subject(site):
    site.serve(bank.domain, partitions=4).stop()
    client = site.client()
    for n in range(40):
        client.submit(bank.Deposit(account=f"a{n}"))
    depths = [site.peer.depth(f"{site.queue}.partition.{n}") for n in range(4)]
    assert (sum(depths), site.peer.depth()) == (40, 0)
    assert max(depths) < 40


def test_workers_that_disagree_refuse_to_start_until_the_number_is_changed(site):
    first = site.serve(bank.domain, partitions=2)
    for other in (0, 3):
        refused = site.serve(bank.domain, partitions=other, ready=False)
        assert f"has 2 partitions, not {other}" in refused.last_words()
    first.stop()
    client = site.client()
    client.submit(bank.Deposit())
    early = site.serve(bank.domain, partitions=3, take_over=True, ready=False)
    assert "1 commands still wait" in early.last_words()
    for balance, number in enumerate((2, 3, 0, 1), 2):
        worker = site.serve(bank.domain, partitions=number, take_over=True)
        assert client.send(bank.Deposit()) == balance
        worker.stop()


def test_a_missing_plugin_is_named(sqlite, tmp_path, needs):
    needs("rabbitmq-server")
    with PrivateNode() as plain, Site(plain.url, sqlite, tmp_path) as site:
        refused = site.serve(bank.domain, partitions=2, ready=False)
        assert f"rabbitmq-plugins enable {HASH_PLUGIN}" in refused.last_words()
