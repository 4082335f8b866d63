"""Work that shares factorisations, gathered into batches that share none."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pbmor_cli.analysis.resolvent import Key, Resolvent, factor_key
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System

Item = TypeVar("Item")


@dataclass(frozen=True)
class WorkGroup(Generic[Item]):
    """Items in order, each with the keys of the factors that must outlive it."""

    items: tuple[Item, ...]
    kept: tuple[frozenset[Key], ...]
    most_alive: int

    def using(self, resolvent: Resolvent) -> Iterator[Item]:
        """The items, with each factorisation freed after the last one that needs it."""
        for item, keys in zip(self.items, self.kept, strict=True):
            yield item
            resolvent.keep_only(keys)


def batches(
    system: System, work: Sequence[tuple[Item, Collection[complex], Sample]]
) -> list[WorkGroup[Item]]:
    """Group items, each given with its frequencies and its sample."""
    keys = [{factor_key(system, s, sample)[0] for s in points} for _, points, sample in work]
    first_user: dict[Key, int] = {}
    links = sp.dok_array((len(work), len(work)))
    for index, used in enumerate(keys):
        for key in used:
            links[index, first_user.setdefault(key, index)] = 1
    members: dict[int, list[int]] = {}
    for index, group in enumerate(connected_components(links, directed=False)[1]):
        members.setdefault(group, []).append(index)
    return [
        _batch([work[i][0] for i in indices], [keys[i] for i in indices])
        for indices in members.values()
    ]


def _batch(items: list[Item], keys: list[set[Key]]) -> WorkGroup[Item]:
    last_user = {key: index for index, used in enumerate(keys) for key in used}
    kept: list[frozenset[Key]] = [frozenset()]
    most_alive = 0
    for index, used in enumerate(keys):
        alive = kept[-1] | used
        most_alive = max(most_alive, len(alive))
        kept.append(frozenset(key for key in alive if last_user[key] > index))
    return WorkGroup(tuple(items), tuple(kept[1:]), most_alive)
