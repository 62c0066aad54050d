"""Given, when, then: tests of a domain that need no broker, no database server and no `async`."""

from worker.testing.expectations import On, Then
from worker.testing.scenario import Scenario

__all__ = ["On", "Scenario", "Then"]
