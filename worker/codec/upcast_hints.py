"""Carries hints over from a stored payload to the one that an upcaster made of it."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import takewhile
from operator import eq
from typing import Any

from pydantic.alias_generators import to_camel

from worker.codec.comparison import Path, parts_of, same
from worker.codec.hints import Hint


def moved_hints(hints: Sequence[Hint], old: Any, new: Any) -> Iterator[Hint]:
    """A hint follows its value. It is dropped if the value became another kind of JSON."""
    before, after = dict(parts_of(old)), dict(parts_of(new))
    arrivals = {
        path: part
        for path, part in after.items()
        if path not in before or not same(part, before[path])
    }
    departures = {
        path: part for path, part in before.items() if path not in after or path in arrivals
    }

    @cache
    def likeliest(to: Path) -> list[Path]:
        """Of several equal values that left their places, those whose paths end most like this."""
        fits = {at: _shared_end(at, to) for at, part in departures.items() if same(part, after[to])}
        best = max(fits.values(), default=0)
        return [at for at, fit in fits.items() if fit == best]

    @cache
    def origins(to: Path) -> list[Path]:
        """Equal values whose paths tell nothing are taken to have kept their order."""
        if len(found := likeliest(to)) < 2:
            return found
        equals = (each for each, part in arrivals.items() if same(part, after[to]))
        rivals = [each for each in equals if likeliest(each) == found]
        return [found[rivals.index(to)]] if len(rivals) == len(found) else found

    for path, *conversion in hints:
        place = _place_of(path, before)
        value, below = before[place], path[len(place) :]
        stays = place in after and (not place or place not in arrivals)
        places = [] if stays else [to for to, part in arrivals.items() if same(part, value)]
        places = [to for to in places if place in origins(to)]
        if not places and place in after and type(after[place]) is type(value):
            # An item that has moved up in a list brings its own hints.
            is_taken = not stays and int in map(type, place) and origins(place)
            places = [] if is_taken else [place]
        yield from ([[*to, *below], *conversion] for to in places)


def _shared_end(one: Path, other: Path) -> int:
    return sum(takewhile(bool, map(eq, reversed(one), reversed(other))))


def _place_of(path: Sequence[Any], parts: dict[Path, Any]) -> Path:
    """As much of a hint's path as can be found in JSON, where a name may be in camel case."""
    place: Path = ()
    for step in path:
        keys = (step, to_camel(step)) if isinstance(step, str) else (step,)
        found = next(((*place, key) for key in keys if (*place, key) in parts), None)
        if found is None:
            break
        place = found
    return place
