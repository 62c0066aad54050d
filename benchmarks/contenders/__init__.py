"""Each consumes `open` and `deposit` from $CQRS_QUEUE, and answers with the balance."""
