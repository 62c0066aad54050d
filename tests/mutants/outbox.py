"""The guarantees of the outbox and of unique values."""

# fmt: off
MUTANTS = {
    "outbox: a firing is guarded on its still being wanted": (
        "router/outbox_writes.py", "[text] = await read_set.documents([PREFIX + id])", "text = (await self._store.document(PREFIX + id)).data", "another_router_is_handling and sqlite"),
    "outbox: a cancel is guarded on the command, not only on its pointer": (
        "router/outbox_writes.py", "texts = await read_set.documents([PREFIX + from_json(id) for id in pointers if id])", "texts = [(await read_set._loader.store.document(PREFIX + from_json(id))).data for id in pointers if id]", "taken_over_its_key and sqlite"),
    "outbox: a cancel notices a command that ends between its reads": (
        "router/outbox_writes.py", "if None in texts:", "if False:", "taken_over_its_key and sqlite"),
    "outbox: a handler keeps the key that it uses again": (
        "router/decider.py", "scheduled.removed() | step.documents", "step.documents | scheduled.removed()", "reschedule_its_own_key and sqlite"),
    "outbox: a cancel can stop the redrive of a keyed command": (
        "router/outbox_writes.py", "has_dead_letter and not failed.is_guarded", "has_dead_letter", "beats_the_redrive and sqlite"),
    "outbox: a compensated command is no longer wanted": (
        "router/outbox_writes.py", "failed.removed() | compensation.added()", "compensation.added()", "receipt_is_pruned and sqlite"),
    "outbox: a compensated failure is final": (
        "router/decider.py", "is_final=True", "is_final=False", "never_succeed_later and sqlite"),
    "outbox: a command whose id was used is compensated": (
        "router/decider.py", "if answer.retry or scheduled.error:", "if True:", "a_client_has_used and sqlite"),
    "outbox: a failure that the engine cannot write is compensated": (
        "scheduling/local.py", "await record_unusable(self._engine, scheduled.id, result.outcome)", "pass", "read_the_store_refuses and sqlite"),
    "outbox: a late copy runs nothing early": (
        "router/decider.py", " or _is_due_later(scheduled, submission)", "", "scheduled_again and sqlite"),
    "outbox: the store's clock decides": (
        "router/store_clock.py", "return time.monotonic() + self._offset", "return time.time()", "clock_decides_what_is_due"),
    "outbox: a suspended machine cuts no delay short": (
        "router/store_clock.py", "not has_jumped and ", "", "machine_was_suspended"),
    "outbox: an outage of the clock is no handler's failure": (
        "router/outbox_writes.py", "read_set.interruption = outage", "pass", "outage_of_the_clock and sqlite"),
    "outbox: a command that sends itself waits behind the rest": (
        "router/outbox_writes.py", "else now + delay", "else (envelope.due_at.timestamp() if envelope.due_at else now) + delay", "sends_itself_goes_behind"),
    "outbox: a taken value is refused": (
        "router/claims.py", "elif owners[key] in (_FREE, us):", "elif True:", "sixteen_racers_gets and sqlite"),
    "outbox: only the owner releases a value": (
        "router/claims.py", "_FREE if owners[key] == us else owners[key]", "_FREE", "only_the_owner_may and sqlite"),
    "outbox: a released claim keeps its version": (
        "router/claims.py", "{key: each for key, each in owners.items()", "{key: None if each == _FREE else each for key, each in owners.items()", "late_release and sqlite"),
}
