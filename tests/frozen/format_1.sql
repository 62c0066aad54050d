-- What a worker of format 1 stored for four commands. The rows fit both SQL stores.
CREATE TABLE library_catalogue (isbn text PRIMARY KEY, title text, available integer);
INSERT INTO events (id, subject, type, payload, metadata, source, time) VALUES
(1, '/books/dune%2F1', 'example.library.book-purchased.v1', '{"isbn":"dune/1","title":"Düne","pages":412}', '{"librarian":"ben","command":"library.purchase-book","command_id":"purchase","correlation_id":"purchase"}', 'tag://frozen', '2026-12-20T19:17:32.478053Z'),
(2, '/books/dune%2F1/copies/1', 'example.library.copy-added.v1', '{"isbn":"dune/1","barcode":"1"}', '{"librarian":"ben","command":"library.purchase-book","command_id":"purchase","correlation_id":"purchase"}', 'tag://frozen', '2026-12-20T19:17:32.478053Z'),
(3, '/books/dune%2F1/copies/1', 'example.library.book-borrowed.v1', '{"isbn":"dune/1","barcode":"1","reader":"ada"}', '{"command":"library.borrow-book","command_id":"borrow","correlation_id":"borrow"}', 'tag://frozen', '2026-12-20T19:17:33.986334Z'),
(4, '/readers/ada/loans', 'example.library.loan-recorded.v1', '{"isbn":"dune/1"}', '{"causation_id":"3","command":"library.record-loan","command_id":"loans:3.0:on_borrowed:1","correlation_id":"borrow"}', 'tag://frozen', '2026-12-20T19:17:34.006021Z');
INSERT INTO event_ancestors (ancestor, id) VALUES
('/books', 1),
('/books', 2),
('/books', 3),
('/books/dune%2F1', 2),
('/books/dune%2F1', 3),
('/books/dune%2F1/copies', 2),
('/books/dune%2F1/copies', 3),
('/readers', 4),
('/readers/ada', 4);
INSERT INTO receipts (id, status, command, subject, fingerprint, body, first_event, time) VALUES
('purchase', 'ok', 'library.purchase-book', '/books/dune%2F1', '034aadb1c75c2d8472f3f7eaa86481fa', '{"result":"dune/1","error":null,"events":[["/books/dune%2F1","example.library.book-purchased.v1"],["/books/dune%2F1/copies/1","example.library.copy-added.v1"]],"user_id":"guest","digest":"323fa3783caf300965354e57","token":"7fb9b934c8f4.0"}', 1, '2026-12-20T19:17:32.478053Z'),
('borrow', 'ok', 'library.borrow-book', '/books/dune%2F1', 'c8bdb388151da757d0064af85076ea80', '{"result":null,"error":null,"events":[["/books/dune%2F1/copies/1","example.library.book-borrowed.v1"]],"user_id":"guest","digest":"85d949df8d4dba4af19d342d","token":"7fb9b934c8f4.1"}', 3, '2026-12-20T19:17:33.986334Z'),
('loans:3.0:on_borrowed:1', 'ok', 'library.record-loan', '/readers/ada/loans', '81deafdd522100108ff571b2128c4e1d', '{"result":null,"error":null,"events":[["/readers/ada/loans","example.library.loan-recorded.v1"]],"user_id":null,"digest":null,"token":"7fb9b934c8f4.2"}', 4, '2026-12-20T19:17:34.006021Z'),
('too-late', 'rejected', 'library.borrow-book', '/books/dune%2F1', 'fc4faacb3bec5d8c2cd1d18962ccdd87', '{"result":null,"error":{"code":"already_lent","message":"copy 1 is lent out","details":null},"events":[],"user_id":"guest","digest":"87a2f79c3d50335348f3972b","token":"7fb9b934c8f4.3"}', -1, '2026-12-20T19:17:36.501445Z'),
('list', 'ok', 'orders.list-product', '/products/tea', '1868da4d0cf7eb4d6d44d9a963b8fc70', '{"result":"tea","error":null,"events":[],"user_id":"guest","digest":"29930d76c9159a27fbaf7d17","token":"7fb9b934c8f4.4"}', -1, '2026-12-20T19:17:37.916900Z');
INSERT INTO documents (key, data, version) VALUES
('group:loans', '{"group": "loans", "version": 5, "position": 4, "owner": null, "worker": null, "prepared": true, "attempts": 0, "error": null, "crashes": 0, "singly_until": -1, "parked": [], "redo": []}', 6),
('group:catalogue', '{"group": "catalogue", "version": 5, "position": 4, "owner": null, "worker": null, "prepared": true, "attempts": 0, "error": null, "crashes": 0, "singly_until": -1, "parked": [], "redo": []}', 6),
('state:/products/tea', '{"cents":250}', 1);
INSERT INTO library_catalogue (isbn, title, available) VALUES
('dune/1', 'Düne', 0);
