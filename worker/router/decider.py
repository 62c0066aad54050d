"""Decides commands: answers a repeat from its receipt, or runs the handler and makes a step."""

import time
from dataclasses import replace
from itertools import count
from typing import Any
from uuid import uuid4

from worker.binding.aggregate_handlers import identifier_of
from worker.binding.bound_domain import BoundDomain
from worker.binding.handlers import Handler
from worker.codec.results import EncodedResult, encode_result
from worker.domain.errors import ConcurrencyException, NonTransientException, Rejected
from worker.domain.messages import Event
from worker.domain.outcomes import Outcome, exception_for, failure_outcome
from worker.execution.attempt import Attempt
from worker.execution.command_copies import NotCopyable
from worker.router.claims import claims_of
from worker.router.conditions import check_conditions, check_deadline, check_is_new
from worker.router.finisher import Finisher
from worker.router.options import Options
from worker.router.outbox_writes import OutboxWrites, after_failure
from worker.router.pending_commands import Decision, PendingCommand
from worker.router.read_set import ReadSet, saved_state_key
from worker.router.receipts import (
    answer_from,
    cancelled,
    final_receipt,
    is_cancellation,
    outcome_in,
    receipt_of,
    token_in,
)
from worker.router.runner import HandlerTimeout, Runner, await_user_code, check_unused_result
from worker.router.scheduled import ScheduledCommand
from worker.router.state_cache import ReadAgain
from worker.router.subject_batch import AnotherWritersTurn, SubjectBatch
from worker.router.submissions import Result, Submission
from worker.stores.contract import Receipt, Step, StoreRewound, StoreUnavailable

# A subject's decisions are committed at least this often, however many commands wait behind them.
_CHAIN_SECONDS = 0.05
_QUICK_SECONDS = 0.005
_MISTAKEN = (Rejected, Event)


class Decider:
    def __init__(
        self,
        bound_domain: BoundDomain,
        runner: Runner,
        finisher: Finisher,
        outbox_writes: OutboxWrites,
        options: Options,
        quick_handlers: set[Handler],
    ) -> None:
        self._bound_domain = bound_domain
        self._runner = runner
        self._finisher = finisher
        self._outbox_writes = outbox_writes
        self._options = options
        self._quick_handlers = quick_handlers
        prefix = uuid4().hex[:12]
        self._tokens = (f"{prefix}.{n}" for n in count())

    async def decide_all(self, part: SubjectBatch) -> None:
        """Adds to `part.decided`, in order. Raises what keeps the next command from a decision."""
        read_set, started = part.read_set, time.monotonic()
        if read_set.outdated:
            raise StoreRewound
        if part.queue.subject in read_set.found.must_wait:
            raise AnotherWritersTurn
        for command in part.commands:
            submission = command.submission
            if command.result.done():
                continue
            if part.decided and submission.handler.needs_committed_state:
                # Its model has turned out not to be copyable since the chain was taken.
                return
            receipt = read_set.found.receipts.get(submission.envelope.id)
            answer = answer_from(receipt, submission, command.refusal) if receipt else None
            if receipt and submission.scheduled and _has_written(command, receipt):
                await self._finisher.answered(command, answer or _repeat_of(receipt), receipt)
            elif receipt and answer and not submission.scheduled:
                await self._finisher.answered(command, answer, receipt)
            elif submission.epoch is not None and submission.epoch != read_set.epoch:
                command.result.set_exception(StoreRewound())
                await self._finisher.rolled_back(command, command.in_doubt)
            else:
                if submission.scheduled:
                    decision = await self._decide_scheduled(command, read_set, answer)
                else:
                    decision = await self._decide(command, read_set)
                read_set.add_step(decision.step)
                part.decided.append((command, decision))
                before, part.seconds_spent = part.seconds_spent, time.monotonic() - started
                if submission.handler.may_wait:
                    self._note_speed(submission.handler, part.seconds_spent - before)
                waits_in_place = submission.delays and submission.will_retry(decision.error)
                if waits_in_place or part.seconds_spent > _CHAIN_SECONDS:
                    return

    def _note_speed(self, handler: Handler, seconds: float) -> None:
        if seconds < _QUICK_SECONDS:
            self._quick_handlers.add(handler)
        else:
            self._quick_handlers.discard(handler)

    async def _decide_scheduled(
        self, command: PendingCommand, read_set: ReadSet, answer: Result | None
    ) -> Decision:
        """Its step is guarded on its still being wanted, and also writes that it has ended."""
        submission, writes = command.submission, self._outbox_writes
        scheduled = await writes.wanted(submission.envelope.id, read_set)
        if scheduled is None or _is_due_later(scheduled, submission):
            answer = answer or _answer_if_not_wanted(submission, read_set)
            if is_cancellation(read_set.found.receipts.get(submission.envelope.id)):
                answer = answer._replace(is_unwanted=not submission.redriven)
            return Decision(Step(), answer.outcome, "", answer=answer)
        if answer:
            step = await self._end_by_receipt(scheduled, answer, read_set)
            return Decision(step, answer.outcome, "", answer=answer)
        decision = await self._decide(command, read_set)
        step, failure = decision.step, decision.outcome.error
        if failure is None:
            # What the handler wrote comes last, since it may have used the same key again.
            step.documents = scheduled.removed() | step.documents
        elif step.receipt:
            now, has_dead_letter = await writes.now(read_set), self._options.has_dead_letters
            step.documents = after_failure(scheduled, failure, now, has_dead_letter=has_dead_letter)
            if scheduled.on_failure:
                step.receipt = receipt_of(
                    submission, decision.outcome, (), decision.token, is_final=True
                )
                decision.schedules = True
        return decision

    async def _end_by_receipt(
        self, scheduled: ScheduledCommand, answer: Result, read_set: ReadSet
    ) -> Step:
        """The command still waits, but its id has a receipt, as when a client has used that id."""
        failure = answer.outcome.error
        if failure is None:
            return Step(documents=scheduled.removed())
        if answer.retry or scheduled.error:
            return Step()
        now, has_dead_letter = (
            await self._outbox_writes.now(read_set),
            self._options.has_dead_letters,
        )
        step = Step(
            documents=after_failure(scheduled, failure, now, has_dead_letter=has_dead_letter)
        )
        if scheduled.on_failure and answer.outcome.duplicate:
            step.receipt = final_receipt(answer.outcome, scheduled.command, scheduled.user_id)
            step.redriven = True
        return step

    async def _decide(self, command: PendingCommand, read_set: ReadSet) -> Decision:
        submission, handler = command.submission, command.submission.handler
        if command.refusal is not None:
            return self._failure(submission, command.refusal)
        envelope = handler.for_one_attempt(submission.envelope)
        policy = self._bound_domain.policies[handler]
        attempt = Attempt(envelope, submission.subject, policy, read_set)
        try:
            value = await await_user_code(self._run_handler(submission, attempt, read_set))
            step = Step(list(attempt.preconditions), attempt.events, {}, None, submission.redriven)
            for aggregate in attempt.aggregates:
                saved_state = aggregate.finish()
                await check_is_new(aggregate, handler, attempt, read_set)
                if saved_state is not None:
                    step.documents[saved_state_key(aggregate.subject)] = saved_state
            if attempt.claims:
                step.documents |= await claims_of(attempt.claims, submission.subject, read_set)
            if attempt.outbox:
                step.documents |= await self._outbox_writes.of(attempt.outbox, submission, read_set)
            if attempt.documents:
                step.documents |= attempt.documents
            result = self._sendable(value)
            if read_set.interruption:
                raise read_set.interruption
        except Exception as error:
            attempt.close()
            setback = _setback_behind(error, read_set)
            await self._runner.notify(submission, attempt.ending_hooks(committed=False))
            if setback:
                raise setback from None
            return self._failure(submission, error)
        outcome, token = Outcome("ok", envelope.id, result.json), next(self._tokens)
        step.receipt = receipt_of(submission, outcome, step.events, token, result.hints)
        schedules = bool(attempt.outbox and attempt.outbox.sends)
        return Decision(step, outcome, token, attempt, value=value, schedules=schedules)

    def _failure(self, submission: Submission, error: Exception) -> Decision:
        outcome, token = failure_outcome(submission.envelope.id, error), next(self._tokens)
        final = not submission.will_retry(error)
        receipt = receipt_of(submission, outcome, (), token) if final else None
        return Decision(
            Step(receipt=receipt, redriven=submission.redriven), outcome, token, error=error
        )

    async def _run_handler(
        self, submission: Submission, attempt: Attempt, read_set: ReadSet
    ) -> Any:
        handler, sentinels = submission.handler, self._bound_domain.sentinels
        if submission.envelope.deadline:
            check_deadline(submission.envelope.deadline, self._bound_domain)
        since = sentinels.begin()
        try:
            if key := submission.state_key:
                state = await check_conditions(submission, key, read_set)
                attempt.state, attempt.version = (
                    state.held and state.held.for_handler(),
                    state.version,
                )
            value = await self._runner.call(submission, handler.run, attempt)
            if hasattr(type(value), "__next__"):
                # Writing it as JSON would use it up, and leave the caller with nothing.
                value = await self._runner.call(submission, list, value)
            for hook in attempt.closing_hooks:
                returned = await self._runner.call(submission, hook)
                check_unused_result(returned, "a before_commit hook")
            attempt.close()
        except AttributeError as error:
            if error.name and error.obj is None and attempt.state is None:
                error.add_note("Is the write model None? A @domain.rebuild function must return it")
            raise
        finally:
            sentinels.end(since)
        if isinstance(value, _MISTAKEN):
            # A rejection that is also a dataclass would pass for a result.
            check_unused_result(value, handler.name)
            if not attempt.events:
                raise TypeError(f"{handler.name} returns an event, but has to publish it")
        if handler.creates:
            check_unused_result(value, handler.name)
            return identifier_of(submission.envelope.command, submission.subject)
        return value

    def _sendable(self, value: Any) -> EncodedResult:
        """The result is checked before the commit, so that whoever asked can be told."""
        limit = self._bound_domain.policy.limits.max_result_bytes
        try:
            encoded = encode_result(value)
            if encoded.size > limit:
                raise ValueError(f"it is over {limit} bytes (--max-result-bytes)")
        except ValueError as error:
            raise NonTransientException(f"the result cannot be sent as JSON: {error}") from None
        return encoded


def _has_written(command: PendingCommand, receipt: Receipt) -> bool:
    """Whether the receipt is that of a commit whose answer was lost."""
    return any(each.step.receipt and each.token == token_in(receipt) for each in command.in_doubt)


def _is_due_later(scheduled: ScheduledCommand, submission: Submission) -> bool:
    """A sender may schedule a failed id again, and a late copy of the first must not run early."""
    due_at = submission.envelope.due_at
    return due_at is not None and scheduled.due_at > due_at


def _repeat_of(receipt: Receipt) -> Result:
    outcome = replace(outcome_in(receipt), duplicate=True)
    return Result(outcome, outcome.error and exception_for(outcome.status, outcome.error))


def _answer_if_not_wanted(submission: Submission, read_set: ReadSet) -> Result:
    receipt = read_set.found.receipts.get(submission.envelope.id)
    if receipt and not submission.redriven:
        # It has failed, and is delivered again because its dead letter may not have been written.
        return _repeat_of(receipt)
    return cancelled(submission, is_unwanted=not submission.redriven)


def _setback_behind(error: Exception, read_set: ReadSet) -> Exception | None:
    """None if the error is the command's outcome. Otherwise the command is decided again."""
    if read_set.interruption:
        return read_set.interruption
    if read_set.reads_under_way and isinstance(error, HandlerTimeout):
        return StoreUnavailable("a read outlasted the handler")
    if isinstance(error, NotCopyable):
        return ReadAgain()
    return error if isinstance(error, ConcurrencyException) else None
