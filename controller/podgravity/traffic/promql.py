"""Fills in a query. Users' text enters one only as a quoted label value."""

import json
import re
from collections.abc import Mapping

from podgravity import errors
from podgravity.model import durations
from podgravity.policy import spec


def matchers(labels: Mapping[str, str]) -> str:
    for name in labels:
        if not re.fullmatch(spec.METRIC_LABEL, name):
            raise errors.InputError(f"{errors.excerpt(name)!r} is not the name of a Prometheus label")
    # Every escape that JSON writes means the same in PromQL.
    return ",".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in labels.items())


def fill(query: str, *, window: float, match: Mapping[str, str], metric: str = "") -> str:
    """In one pass, so that a value which holds `$window` stays as it is."""
    values = {"window": durations.spell(window), "match": matchers(match), "metric": metric}
    if not match:
        query = re.sub(r"\$match\s*,", "", query)
    return re.sub(r"\$(window|match|metric)\b", lambda found: values[found[1]], query)
