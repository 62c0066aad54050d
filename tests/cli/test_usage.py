"""Help, settings, status, describe, and mistakes."""

import json
import re
import shlex

import pytest

from tests.support import bank, surface
from tests.support.bank import Account, Deposit
from tests.support.waiting import until
from worker import Domain, Publisher
from worker.demo.local_servers import HOST, free_port

BANK = "tests.support.bank:domain"


def test_every_help_has_an_example(cli):
    paths = [path for path, _ in surface.commands()]
    assert ("dead", "redrive") in paths
    for path in paths:
        assert "Example: cqrs-worker" in cli(*path, "--help").out, path
    assert cli("--version").out[0].isdigit()


MISTAKES = [
    ("rnu", "run"),
    ("run", "--help"),
    ("run bnak:domain", "did you mean bank?"),
    ("run tests.support.bank:domian", f"try {BANK}"),
    ("run broken", "ZeroDivisionError: division by zero (broken.py, line 2)"),
    ("run bank", "has no handlers"),
    (f"run {BANK} --partitons 2", "--partitions"),
    (f"run {BANK} --prefetch 0", "--prefetch (CQRS_PREFETCH)"),
    (f"run {BANK} --prefetch many", "--prefetch"),
    (f"run {BANK} --retry-delays 1s", "like 1,5,25,125"),
    (f"run {BANK} --broker http://user:secret-word@localhost", "amqp://user:"),
    (f"run {BANK} --store bank.db", "sqlite:///file.db"),
    (f"run {BANK} --store-password-file missing", "cannot be read"),
    (f"run {BANK} --categories fast", "no category 'fast'"),
    (f"run {BANK} --http nine", "HOST:PORT"),
    (f"run {BANK} --queue amq.mine", "does not start with 'amq.'"),
    ("send deposit {amount:5}", "quote them like"),
    ("send deposit", "has no queue"),
    ("send --file missing.jsonl", "cannot be read"),
    ("events accounts", "must start with '/'"),
    ("events /", "there is no file"),
    ("dead list", "has no queue"),
    ("dead list --older-than yesterday", "like 90s"),
]


@pytest.mark.parametrize(("line", "advice"), MISTAKES)
def test_a_mistake_gets_one_helpful_line(site, cli, line, advice):
    (site.folder / "broken.py").write_text("\n1 / 0")
    (site.folder / "bank.py").write_text("import worker\ndomain = worker.Domain('bank')")
    done = cli(*line.split())
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert advice in done.err
    assert "secret-word" not in done.err


def test_a_flag_outranks_a_variable_which_outranks_the_env_file(site, cli):
    (site.folder / ".env").write_text("\ufeffCQRS_QUEUE=ignored\r\nCQRS_BROKER_PASSWORD='a #b'\r\n")
    assert "check the user and password" in cli("dead", "list").err
    (site.folder / ".env").write_text("CQRS_QUEUE=ignored\n")
    assert f"no queue {site.queue}.dead" in cli("dead", "list").err
    assert (
        f"no queue {site.queue}-flag.dead"
        in cli("dead", "list", "--queue", f"{site.queue}-flag").err
    )


def test_status_reports_and_its_exit_code_says_whether_to_look(site, cli, peer):
    worker = site.serve(bank.domain, retry_delays="600")
    assert (cli("status").code, cli("status").out[-13:]) == (0, "All is well.\n")
    peer.publish("misbehave", {"how": "transient"})
    peer.call("deposti", {})
    worker.stop()
    peer.publish("deposit", {})
    until(lambda: peer.depth() == 1)
    done = cli("status", "--json", retry_delays="600")
    [report] = done.json
    assert (done.code, report["retries_waiting"], report["dead_letters"]) == (1, 1, 1)
    assert report["queues"][0] == {"name": site.queue, "messages": 1, "consumers": 0}
    assert report["store"]["schema_version"] == 2
    assert cli("status", broker=f"amqp://{HOST}:{free_port()}").code == 3


FAILING_GROUP = """
from tests.support import bank
from worker import Domain

domain = Domain("till")
domain.include(bank.domain)

@domain.subscribe(group="mail", park_after=1)
def mail(event: bank.Deposited):
    raise ValueError("no such mailbox")
"""


def test_the_commands_that_status_suggests_can_be_pasted(site, cli, peer):
    (site.folder / "till.py").write_text(FAILING_GROUP)
    worker = site.spawn("till:domain", store="")
    assert [peer.call(name, {})["status"] for name in ("deposit", "deposti")] == ["ok", "rejected"]
    worker.wait_for("event.parked")
    said = cli("status", "till:domain", store="").out
    suggested = re.findall(r"see `cqrs-worker (.*)`", said)
    dead, groups = (cli(*shlex.split(each), store="", queue="").out for each in suggested)
    assert "deposti" in dead
    assert "no such mailbox" in groups


def test_describe_lists_commands_events_and_rejections(cli):
    table = cli("describe", "worker.examples.library").out
    [row] = [line for line in table.splitlines() if line.startswith("library.borrow-book")]
    assert row.endswith("already_lent, no_such_copy, subject_missing")
    assert "example.library.book-borrowed.v1" in table
    document = json.loads(cli("describe", "worker.examples.orders", "--json").out)
    message = document["channels"]["commands"]["messages"]["orders.add-line"]
    assert message["payload"]["required"] == ["order", "sku", "quantity"]
    assert document["operations"]["orders.add-line"]["reply"]["messages"]


def test_describe_warns_on_standard_error(cli):
    done = cli("describe", f"{__name__}:forgetful", "--json")
    assert done.code == 0 and json.loads(done.out) and "always None" in done.err


def test_the_demo_shows_seven_things_and_leaves_nothing(site):
    done = site.cli("demo")
    assert done.returncode == 0, done.stderr
    for shown in (
        '"duplicate": false',
        "already_lent",
        "fresh state",
        '"duplicate": true',
        "no_such_page",
        "seat-held -> hold-expired",
        "charged -> refunded -> booking-cancelled",
    ):
        assert shown in done.stdout
    assert len(done.stdout.splitlines()) <= 24
    [winners] = [line for line in done.stdout.splitlines() if line.startswith("   ok: ")]
    assert "," not in winners
    assert list(site.folder.iterdir()) == []


forgetful = Domain("forgetful")


@forgetful.handle
def deposit(command: Deposit, publisher: Publisher[Account]): ...
