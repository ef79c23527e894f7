"""Services that already route locally, and give one replica too much."""

from collections.abc import Callable, Iterator

from podgravity import errors
from podgravity.model import load_guard
from podgravity.model.snapshot import Snapshot
from podgravity.planner import local_routing
from podgravity.report import units

_NAMED = 5  # so that a warning stays a few lines long


def warnings(snapshot: Snapshot, covers: Callable[[str], bool]) -> Iterator[str]:
    servers = (one for one in local_routing.servers(snapshot) if covers(one.peer))
    if over := [one for one in servers if not load_guard.is_safe(one.busiest)]:
        named = errors.some([f"{units.peer(one.peer)} ({units.shares(one.busiest):.2f} times)" for one in over], _NAMED)
        yield (
            f"Local routing already gives one replica more than {load_guard.GUARD} times an equal share of the load: "
            f"{named}. Add a replica where the clients are, or spread the clients."
        )
