"""Takes one reading of the traffic from Prometheus: which exporter, over what span, and how many bytes."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator

from podgravity.errors import TrafficError
from podgravity.model import durations
from podgravity.model.observations import Observation, Reading
from podgravity.policy import spec
from podgravity.traffic import presets, promql
from podgravity.traffic.presets import Labels, Preset
from podgravity.traffic.prometheus import Prometheus, Sample

_LEAST_STALE = 30.0
_PROBES = 48
_FIRST_SCRAPES = 120  # seconds; Prometheus spreads its targets over a scrape interval, so they do not begin together


def read(server: Prometheus, settings: spec.Traffic, *, history: float | None = None) -> Reading:
    """Averages over `settings.window`, or with `history` over as much of that as the server has."""
    return _Reader(server, settings).read(history)


class _Reader:
    def __init__(self, server: Prometheus, settings: spec.Traffic) -> None:
        self._server, self._settings = server, settings
        # The server's own clock, and one instant for all queries.
        clock = server.query("vector(time())")
        self._now = clock[0][1] if clock else time.time()

    def _ask(self, query: str, window: float = 0, metric: str = "", *, ago: float = 0) -> list[Sample]:
        match = self._settings.prometheus.match_labels
        filled = promql.fill(query, window=window or self._settings.window, match=match, metric=metric)
        return self._server.query(filled, at=self._now - ago)

    def _has(self, *metrics: str) -> bool:
        return bool(self._ask(_any_of(metrics)))

    def read(self, history: float | None) -> Reading:
        found = list(self._candidates())
        for preset in found:
            samples, span = self._rates(preset, self._span(preset, history) if history else self._settings.window)
            if any(rate > 0 for _, rate in samples):
                self._check_fresh(preset)
                others = dict.fromkeys(one.source for one in found if one.source != preset.source)
                notes = [preset.note] if preset.note else []
                notes += [f"Also found {', '.join(others)}; sources are never added together."] * bool(others)
                seen = (Observation(preset.client.end(s), preset.server.end(s), rate) for s, rate in samples if rate)
                return Reading(preset.source, tuple(seen), preset.directed, span, self._usage(), tuple(notes))
        raise TrafficError(f"Prometheus at {self._server.name}: {self._why_nothing(found)}", "NoData")

    def _candidates(self) -> Iterator[Preset]:
        source, custom = self._settings.source, self._settings.custom
        if custom.query and source in ("Auto", "Custom"):
            ends = (
                Labels(e.name, e.namespace, e.kind, addresses=(e.ip,) * bool(e.ip))
                for e in (custom.source, custom.destination)
            )
            yield Preset("Custom", (), custom.query, next(ends), next(ends), custom.source_is_client)
            return
        present: dict[tuple[str, ...], bool] = {}
        for preset in presets.PRESETS:
            if source in ("Auto", preset.source):
                if preset.metrics not in present:
                    present[preset.metrics] = self._has(*preset.metrics)
                if present[preset.metrics]:
                    yield preset

    def _why_nothing(self, found: list[Preset]) -> str:
        window = durations.spell(self._settings.window)
        if found:
            return (
                f"the {found[0].source} query gave no traffic. A rate needs two scrapes within the window ({window}), "
                "and the series need the labels that docs/traffic-sources.md lists."
            )
        if self._has(presets.HUBBLE_METRIC):
            return presets.HUBBLE_ADVICE
        wanted = self._settings.source
        names = ", ".join(dict.fromkeys(p.source for p in presets.PRESETS)) if wanted == "Auto" else wanted
        narrowed = " with these matchLabels" if self._settings.prometheus.match_labels else ""
        return f"found no metrics of {names}{narrowed}. docs/traffic-sources.md says how to turn each on."

    def _span(self, preset: Preset, history: float) -> float:
        """How much of the history every target was scraped for. A rate over more than that would be too low."""
        if not preset.metrics and "$window" not in preset.query:
            return 0
        probe = _any_of(preset.metrics) if preset.metrics else f"count({preset.query})"
        age = self._age(probe, math.ceil(history) + _FIRST_SCRAPES + 1)
        return min(history, max(2.0, float(math.floor(age - min(_FIRST_SCRAPES, age / 4)))))

    def _age(self, probe: str, reach: int) -> float:
        """Since when `probe` has had data, at most a second short. Each query narrows down the last one's answer."""
        age = 0.0
        while reach > 1:
            step = math.ceil(reach / _PROBES)
            first = f"time() - min_over_time(timestamp({probe})[{reach}s:{step}s])"
            age += max((earlier for _, earlier in self._ask(first, ago=age)), default=0)
            reach = step
        return age

    def _rates(self, preset: Preset, span: float) -> tuple[list[Sample], float | None]:
        metric = preset.metrics[0] if preset.metrics else ""
        while True:
            try:
                return self._ask(preset.query, span, metric), span if "$window" in preset.query else None
            except TrafficError as error:
                if error.reason != "TooManySamples" or span <= self._settings.window:
                    raise
                span = max(self._settings.window, span / 4)

    def _check_fresh(self, preset: Preset) -> None:
        """When scrapes stop, a rate sinks slowly towards zero and looks like an answer."""
        query = "abs(time() - max(timestamp($metric{$match})))"
        newest = min((age for metric in preset.metrics for _, age in self._ask(query, metric=metric)), default=0)
        if newest > max(self._settings.window / 2, _LEAST_STALE):
            age = durations.spell(round(newest))
            raise TrafficError(f"Prometheus at {self._server.name}: the newest sample is {age} old", "StaleData")

    def _usage(self) -> dict[str, dict[str, float]]:
        usage: dict[str, dict[str, float]] = defaultdict(dict)
        for resource, query in presets.USAGE_QUERIES.items():
            for labels, amount in self._ask(query):
                usage[f"{labels.get('namespace')}/{labels.get('pod')}"][resource] = amount
        return dict(usage)


def _any_of(metrics: tuple[str, ...]) -> str:
    return "(" + " or ".join(f"count({metric}{{$match}})" for metric in metrics) + ")"
