from dataclasses import replace

import pytest

from tests.soak import campaign
from tests.soak.__main__ import SCENARIOS
from tests.soak.checker import timer_ends, violations

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(400)]


@pytest.fixture(scope="module")
def evidence(needs):
    needs("rabbitmq-server")
    needs("initdb")
    return campaign.run(1, **SCENARIOS["short"])[0]


def test_nothing_is_lost_or_done_twice_under_every_kind_of_fault(evidence):
    assert list(violations(evidence)) == []
    assert len(evidence.confirmed) == SCENARIOS["short"]["count"]
    assert {reply["status"] for reply in evidence.replies} == {"ok", "rejected", "failed"}
    handled = list(dict.fromkeys(id for id, outcome in evidence.attempts if outcome == "handled"))
    assert handled != sorted(handled), "the concurrent group never ran two subjects at once"
    assert "failed" in {outcome for _, outcome in evidence.attempts}
    assert {end for [end] in timer_ends(evidence.rows).values()} == {"fired", "cancelled"}
    assert {"paid", "reversed", "payout-ended", "name-claimed"} <= {
        row.type for row in evidence.rows
    }


def test_the_checker_finds_each_kind_of_harm(evidence):
    first = next(row for row in evidence.rows if row.type == "moved")
    ok = next(reply for reply in evidence.replies if reply["status"] == "ok")
    debt = first._replace(payload={"account": 1, "change": -(10**9)})
    audited = next(row for row in evidence.rows if row.type == "audited")
    claim = next(row for row in evidence.rows if row.type == "name-claimed")
    for kind, harm in {
        "claimed twice": {"rows": [claim._replace(subject="/branches/other"), *evidence.rows]},
        "claims": {"claim_owners": [*evidence.claim_owners, "/branches/other"]},
        "lost": {"dead": []},
        "not once": {"rows": [*evidence.rows, first]},
        "overdrawn": {"rows": [debt, *evidence.rows[1:]]},
        "untrue": {"replies": [*evidence.replies, {**ok, "result": -1}]},
        "contradicted": {"replies": [*evidence.replies, {**ok, "status": "rejected"}]},
        "unanswered": {"replies": []},
        "relay": {"relayed": evidence.relayed[::-1]},
        "projection": {"projected": evidence.projected * 2},
        "skipped": {"attempts": [each for each in evidence.attempts if each[0] != first.id]},
        "reordered": {"attempts": evidence.attempts[::-1]},
        "concurrent follow-ups": {"rows": [*evidence.rows, audited]},
    }.items():
        assert any(found.startswith(kind) for found in violations(replace(evidence, **harm))), kind


def test_the_checker_finds_each_harm_to_a_timer_or_a_process(evidence):
    rows, ends = evidence.rows, timer_ends(evidence.rows)
    last = {row.type: row for row in rows}
    fired, reversal = last["timer-fired"], last["reversed"]
    cancelled = next(timer for timer in ends if ends[timer] == ["cancelled"])

    def firing(**changes):
        return fired._replace(payload=fired.payload | changes)

    def without(unwanted):
        return [row for row in rows if row is not unwanted]

    for kind, harm in [
        ("timer fired and fired", {"rows": [*rows, fired]}),
        ("timer cancelled and fired", {"rows": [*rows, firing(timer=cancelled)]}),
        ("timer invented", {"rows": [*rows, firing(timer="other")]}),
        ("timer lost", {"rows": [row for row in rows if row.type != "timer-fired"]}),
        ("timer early", {"rows": [firing(at=0) if row is fired else row for row in rows]}),
        ("timer dead", {"dead": [*evidence.dead, ("id", {"timer": cancelled})]}),
        ("left waiting", {"waiting": ["scheduled:id"]}),
        ("process", {"rows": [*rows, last["payout-ended"]]}),
        ("process", {"rows": without(last["payout-ended"])}),
        ("process", {"rows": without(reversal)}),
        ("process", {"rows": [*rows, reversal._replace(type="paid")]}),
    ]:
        assert any(found.startswith(kind) for found in violations(replace(evidence, **harm))), kind
