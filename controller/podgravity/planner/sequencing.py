"""The order of one step's moves. The load guard should hold between them too, and not only after the last."""

import functools
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace

from podgravity.model import landing
from podgravity.model.load_guard import Guard
from podgravity.model.plan import Move, Overload, Step
from podgravity.model.snapshot import Placement, Snapshot

_MOST_WAVES = 10  # all 2^n states between a step's start and end may be looked at


def safest(
    snapshot: Snapshot, before: Placement, moves: Sequence[Move], guard: Guard
) -> tuple[tuple[Move, ...], Overload | None]:
    """The moves in an order that fits and keeps to the guard. If none does: the order that passes it least, and how."""
    waves = Step(tuple(moves), 0).waves()
    everything = frozenset(range(len(waves)))

    def after(done: frozenset[int]) -> Mapping[str, str]:
        return ChainMap({move.pod: move.target for index in done for move in waves[index]}, before)  # type: ignore[arg-type]

    @functools.cache
    def overload(done: frozenset[int]) -> Overload:
        found = {} if done == everything else guard.overloaded(after(done))
        return max((Overload(load, server) for server, load in found.items()), default=Overload(0, ""))

    given = max(overload(frozenset(range(count))) for count in range(1, len(waves) + 1))
    if not given.load or len(waves) > _MOST_WAVES:
        return tuple(moves), given if given.load else None
    near = landing.surroundings(snapshot, before, moves)

    def fits(done: frozenset[int], index: int) -> bool:
        placement = near | {move.pod: move.target for one in done for move in waves[one]}
        return not landing.objections(snapshot, placement, {move.pod: move.target for move in waves[index]}, since=near)

    @functools.cache
    def finish(done: frozenset[int]) -> tuple[Overload, tuple[int, ...]] | None:
        """The best order of the other waves, if it is better than the given one."""
        best = (Overload(0, ""), tuple[int, ...]()) if done == everything else None
        for index in sorted(everything - done):
            load = overload(done | {index})
            if load < (best[0] if best else given) and fits(done, index) and (rest := finish(done | {index})):
                best = min(filter(None, (best, (max(load, rest[0]), (index, *rest[1])))))
        return best

    worst, order = finish(frozenset()) or (given, tuple(range(len(waves))))
    ordered = tuple(replace(move, wave=wave) for wave, index in enumerate(order) for move in waves[index])
    return ordered, worst if worst.load else None
