"""The shipped examples: with the testing kit, and through a real broker."""

import asyncio
from collections import Counter

import pytest

from tests.support.waiting import until
from worker import Client, Rejected
from worker.examples import library, orders
from worker.examples.library import AddCopy, BorrowBook, MarkPageDamaged, PurchaseBook, ReturnBook
from worker.examples.library.books import AlreadyLent, BookBorrowed, BookReturned, TooManyCopies
from worker.examples.library.pages import PageDamaged
from worker.examples.orders.order import AlreadyConfirmed, EmptyOrder, QuantityChanged
from worker.testing import On, Scenario

DUNE = PurchaseBook(isbn="1", title="Dune", pages=412)
BORROW = BorrowBook(isbn="1", reader="ada")
TEA = orders.ListProduct(sku="tea", cents=250)
OPEN = orders.OpenOrder(order="o1")
LINE = orders.AddLine(order="o1", sku="tea", quantity=2)
CHANGE = orders.ChangeQuantity(order="o1", sku="tea", quantity=3)
CONFIRM = orders.ConfirmOrder(order="o1")


def test_a_copy_has_one_borrower():
    purchased = Scenario(library.domain).given(DUNE)
    borrowed = On("copies/1", BookBorrowed, {"librarian": "ben"})
    purchased.when(BORROW, metadata={"librarian": "ben"}).then_events(borrowed)
    purchased.given(BORROW).when(BORROW).then_rejected(AlreadyLent)
    purchased.given(BORROW).when(ReturnBook(isbn="1")).then_events(BookReturned)
    purchased.when(ReturnBook(isbn="1")).then_rejected("not_lent")


def test_a_book_has_at_most_three_copies():
    two = Scenario(library.domain).given(DUNE, AddCopy(isbn="1", barcode="2"))
    two.when(third := AddCopy(isbn="1", barcode="3")).then_result(3)
    two.given(third).when(AddCopy(isbn="1", barcode="4")).then_rejected(TooManyCopies)


def test_a_page_is_marked_damaged_once():
    purchased, mark = (
        Scenario(library.domain).given(DUNE),
        MarkPageDamaged(isbn="1", page=7, reader="ada"),
    )
    purchased.when(mark).then_events(On("pages/7", PageDamaged(page=7, reader="ada")))
    purchased.given(mark).when(mark).then_events().then_result(1)


def test_an_order_is_priced_when_its_line_is_added_and_final_once_confirmed():
    opened = Scenario(orders.domain).given(TEA, OPEN)
    opened.when(CONFIRM).then_rejected(EmptyOrder)
    opened.given(LINE, orders.Reprice(sku="tea", cents=1)).when(CONFIRM).then_result(500)
    opened.given(LINE).when(CHANGE).then_events(QuantityChanged(sku="tea", quantity=3))
    opened.given(LINE, CONFIRM).when(CHANGE).then_rejected(AlreadyConfirmed)


def test_orders_through_a_broker(any_store, site_on):
    site = site_on(any_store)
    site.serve(orders.domain)
    client = site.client()
    results = [client.send(command) for command in (TEA, OPEN, LINE, CHANGE, CONFIRM)]
    assert results == ["tea", "o1", 1, None, 750]
    with pytest.raises(AlreadyConfirmed):
        client.send(CHANGE)


@pytest.mark.parametrize("kind", ["sqlite", "postgres", "esdb2"])
async def test_three_processes_racing_keep_the_librarys_rules(kind, request):
    store = request.getfixturevalue(kind)
    site, books = request.getfixturevalue("site_on")(store), [f"b{n}" for n in range(6)]
    workers = [site.spawn("worker.examples.library", ready=False, prefetch=2) for _ in range(3)]
    for worker in workers:
        worker.wait_for("worker.ready")

    async def successes(client, commands):
        ends = await asyncio.gather(*map(client.send, commands), return_exceptions=True)
        assert all(isinstance(end, Rejected) for end in ends if isinstance(end, Exception)), ends
        return sum(not isinstance(end, Exception) for end in ends)

    async with Client(site.broker, queue=site.queue) as client:
        for isbn in books:
            assert await successes(client, [PurchaseBook(isbn=isbn, title="", pages=1)] * 6) == 1
            assert await successes(client, [AddCopy(isbn=isbn, barcode=n) for n in "abcdef"]) == 2
            assert await successes(client, [BorrowBook(isbn=isbn, reader=n) for n in "abcdef"]) == 1

    stored = Counter(event.type.split(".")[2] for event in site.events("/books"))
    assert stored == {"book-purchased": 6, "copy-added": 18, "book-borrowed": 6}
    assert any(worker.logged("command.conflict") for worker in workers)
    until(lambda: len(site.events("/readers")) == 6)


def test_the_catalogue_follows_the_books(sql_store, site_on):
    site = site_on(sql_store)
    site.serve(library.domain)
    for command in (DUNE, AddCopy(isbn="1", barcode="2"), BORROW):
        site.client().send(command)
    until(lambda: site.group("catalogue").get("lag") == 0)
    assert site.query("SELECT * FROM {schema}library_catalogue") == [("1", "Dune", 1)]
