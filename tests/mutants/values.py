"""The guarantees that a value comes back as it was given."""

# fmt: off
MUTANTS = {
    "a value's new order of keys is saved": (
        "execution/aggregates.py", "not same_in_order(self.root,", "not same(self.root,",
        "a_new_order_in_a_field_of_a_subclass"),
    "a value that a handler cached does not reach the next state": (
        "execution/held_state.py", "strict=True", "strict=False", "what_a_handler_caches"),
    "a value in a helper object is not lost to a snapshot": (
        "execution/snapshots.py", "        if helpers:", "        if False:", "its_helpers_are_as_new"),
    "a value is compared with what reads back": (
        "codec/codec.py", "while found := differences(given, read):", "while found := []:",
        "what_would_change_is_not_stored"),
    "a value's undeclared attribute counts": (
        "codec/comparison.py", "in undeclared_attributes(given).items():", "in ():",
        "an_undeclared_attribute"),
    "a value that is secret is stored": (
        "codec/writers.py", "if is_secret(schema):", "if False:", "a_secret_is_stored"),
    "a value's zone counts": (
        "codec/comparison.py", "moment.utcoffset(), zone_of(moment),", "moment.utcoffset(),",
        "kept_in_the_test_kit_too"),
    "a value's subclass is named": (
        "codec/writers.py", "isinstance(data, dict) and tagged:", "False:", "an_entitys_subclass"),
    "a value stays readable after its time": (
        "codec/codec.py", "replace(reading, lenient=True)", "reading", "its_future_has_passed"),
    "a value is not multiplied twice": (
        "codec/stored_validators.py", "if type(result) is not type(value) or", "if True or",
        "multiplies_runs_once"),
    "a value of an old shape is migrated": (
        "codec/stored_validators.py", "once = call(deepcopy(stored))", "once = stored",
        "still_migrate_old_shapes"),
    "a value's changing default is named": (
        "codec/defaults.py", "            warn()\n", "            pass\n", "not_constant_is_named"),
    "a value that only newer code knows is kept": (
        "codec/states.py", "keeps_unknown_fields=True", "keeps_unknown_fields=False",
        "older_code_keeps_the_fields"),
    "a value under a misspelt name is reported": (
        "domain/unknown_keywords.py", "_notice(self, data)", "pass", "a_misspelt_field_is_logged"),
    "a value of a type that nothing takes is reported": (
        "execution/event_types.py", "if upcast.type in self.unused:", "if False:",
        "that_nothing_takes"),
    "a value's hint follows it through an upcaster": (
        "execution/event_types.py", "list(moved_hints(hints, before, after))", "hints",
        "a_hint_follows_its_value"),
    "a value under a required alias is readable by the release": (
        "codec/writers.py", "if aliases and isinstance(data, dict):", "if False:",
        "the_release_and_today_read_each_other"),
    "a value that a hint changed is validated": (
        "codec/commands.py", "revalidate(read, value, editor.changed)", "pass",
        "a_hint_gets_past_no_validator"),
    "a value that commands share is not changed": (
        "codec/hint_application.py", "self._made(copy(value))", "self._made(value)",
        "a_default_that_commands_share"),
    "a value's tag does not choose the command": (
        "codec/commands.py", " and not _is_tagged(from_json(text))", "", "a_tag_chooses_only"),
    "a value that is secret is left out of the digest": (
        "codec/commands.py", "return sorted(body.keys() - harmless)", "return []",
        "a_secret_can_be_guessed"),
    "a value that was valid once is still sent": (
        "codec/commands.py", "if not self._is_invalid_now(value):", "if True:",
        "no_longer_valid_is_still_answered"),
    "a value that is an iterator is not used up": (
        "codec/codec.py", "if self._may_get_iterators:", "if False:", "an_iterator_is_stored"),
}
