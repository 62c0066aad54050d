"""A lending library, written as functions. Run it: cqrs-worker run worker.examples.library"""

from worker import Domain
from worker.examples.library import books, catalogue, pages, readers
from worker.examples.library.books import AddCopy, BorrowBook, PurchaseBook, ReturnBook
from worker.examples.library.pages import MarkPageDamaged
from worker.examples.library.readers import RegisterReader

__all__ = [
    "AddCopy",
    "BorrowBook",
    "MarkPageDamaged",
    "PurchaseBook",
    "RegisterReader",
    "ReturnBook",
    "domain",
]

domain = Domain("library", propagate=["librarian"])
domain.include(books.domain)
domain.include(pages.domain)
domain.include(readers.domain)
domain.include(catalogue.domain)
