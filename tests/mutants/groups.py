"""The guarantees about groups of event handlers."""

# fmt: off
MUTANTS = {
    "groups: a follow-up inherits propagated metadata": (
        "subscriptions/follow_ups.py", "*TRACE_KEYS, *propagate)", "*TRACE_KEYS)", "follow_ups_inherit_what"),
    "groups: only a run clears the notes of crashes": (
        "subscriptions/crash_notes.py", "clears_others=trial.has_run", "clears_others=True", "not_started_keeps_the_notes"),
    "groups: a commit that seems to fail counts once": (
        "subscriptions/consumers.py", "if ownership.checkpoint.progress.has_finished(batch[0].row.id):",
        "if False:", "a_commit_that_only_seems_to_fail"),
    "groups: a projection does not wait for its own worker": (
        "subscriptions/ownership.py", "        if not await transaction.commit_with(",
        "        await self.look_for_rewind()\n        if not await transaction.commit_with(",
        "commits_while_a_write_of_its_worker_waits"),
    "groups: nothing starts while saves fail": (
        "subscriptions/ownership.py", "return not self._unanswered and ", "return ",
        "cannot_write_repeats_no_delivery"),
    "groups: a lost answer repeats nothing": (
        "subscriptions/ownership.py", "if not await self._adopt_unanswered_save():", "if True:",
        "cannot_write_repeats_no_delivery"),
    "groups: an outage spends no attempt": (
        "subscriptions/deliverer.py", "self._engine.store_access.last_outage >= started", "False",
        "during_an_outage_spends_no_attempt"),
    "groups: a neighbour's crash blames no event": (
        "subscriptions/crash_notes.py", "await self._stop_others()", "pass",
        "nothing_runs_beside_an_event"),
    "groups: an unknown event of the domain is not skipped": (
        "subscriptions/dispatch.py", "cls is None and _is_from", "cls is None or _is_from",
        "an_old_worker_leaves_an_unknown_event"),
    "groups: events without a handler are not decoded": (
        "subscriptions/dispatch.py", "not issubclass(cls, self._accepted)", "False",
        "without_a_handler_are_not_decoded"),
    "groups: an overtaken event is not skipped": (
        "subscriptions/window.py", "pending.append(id)", "pass", "no_mix_of_faults"),
    "groups: a key is not reordered": (
        "binding/groups.py", "            return subject\n", "            return object()\n",
        "no_mix_of_faults"),
    "groups: no handler runs after a compensation began": (
        "subscriptions/deliverer.py", "try the event again.\n            await self._saver.save()",
        "try the event again.", "on_park_compensates_once"),
    "groups: a batch holds no compensated event": (
        "subscriptions/window.py", "lambda each: not each.failure", "bool",
        "takes_no_compensated_one"),
    "groups: a checkpoint fits EventSourcingDB": (
        "subscriptions/checkpoint.py", "len(stored) >= _MAX_FAILURES", "False",
        "the_fullest_checkpoint_fits"),
    "groups: a deleted group stays deleted": (
        "subscriptions/subscriptions.py", "elif each.checkpoint.version == 0:", "elif False:",
        "does_not_make_a_deleted_group_again"),
    "groups: parked events are counted again after a change": (
        "subscriptions/parked_gauge.py", "self._counted_at.get(c.group) != (epoch, c.version)",
        "c.group not in self._counted_at", "parked_events_are_counted and sqlite"),
    "groups: each domain has its own relay": (
        "subscriptions/relay_name.py", "json.loads(first.data) == domain", "True",
        "two_domains_on_one_store_each_relay"),
    "groups: a released worker finds the overtaken events": (
        "subscriptions/checkpoint.py", '"redo": self.progress.pending', '"redo": ()',
        "take_a_concurrent_group_from_each_other"),
}
# fmt: on
