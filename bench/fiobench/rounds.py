"""Comparing contenders on a noisy machine."""
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from .settings import Settings

K = TypeVar("K")
T = TypeVar("T")


def medians(settings: Settings, cases: Mapping[K, Callable[[], T]], median: Callable[[Sequence[T]], T]) -> dict[K, T]:
    """Runs each case once in each round, and returns their medians. Each round starts with a different one."""
    names = list(cases)
    results: dict[K, list[T]] = {name: [] for name in names}
    for number in range(settings.rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            results[name].append(cases[name]())
    return {name: median(each) for name, each in results.items()}
