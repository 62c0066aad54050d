"""Orders with lines, written as aggregates. Run it: cqrs-worker run worker.examples.orders"""

from worker import Domain
from worker.examples.orders.order import (
    AddLine,
    ChangeQuantity,
    ConfirmOrder,
    OpenOrder,
    Order,
    Ordering,
)
from worker.examples.orders.product import ListProduct, Product, Reprice

__all__ = [
    "AddLine",
    "ChangeQuantity",
    "ConfirmOrder",
    "ListProduct",
    "OpenOrder",
    "Reprice",
    "domain",
]

domain = Domain("orders")
domain.include(Product)
domain.include(Order)
domain.include(Ordering())
