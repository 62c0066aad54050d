from tests.support import bank
from tests.support.bank import Deposit, Deposited
from worker import Domain, FollowUps, Metadata
from worker.testing import Simulation


def test_follow_ups_inherit_what_their_domain_propagates():
    inner = Domain("bonuses", propagate=["desk"])
    inner.include(bank.domain)
    domain = Domain("bank", propagate=["clerk"])
    domain.include(inner)

    @domain.subscribe(group="outer", subject="/accounts/a1", park_after=1)
    async def outer(event: Deposited, follow_ups: FollowUps):
        await follow_ups.send(Deposit(account="outer"))
        raise ValueError("declined")

    @domain.on_park(group="outer")
    async def parked(event: Deposited, follow_ups: FollowUps):
        await follow_ups.send(Deposit(account="parked"), metadata={"clerk": "nobody"})

    @inner.subscribe(group="inner", subject="/accounts/a1")
    async def included(event: Deposited, follow_ups: FollowUps):
        await follow_ups.send(Deposit(account="inner"))

    seen = {}

    @domain.intercept
    def note(command: Deposit, metadata: Metadata):
        seen[command.account] = [metadata.get(key) for key in ("clerk", "desk", "other")]

    with Simulation(domain, expected_errors=ValueError) as app:
        app.send(Deposit(), metadata={"clerk": "c1", "desk": "d1", "other": "o1"})
    assert seen == {
        "a1": ["c1", "d1", "o1"],
        "outer": ["c1", None, None],
        "parked": ["nobody", None, None],
        "inner": ["c1", "d1", None],
    }
