"""The service's figures, as Prometheus scrapes them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tsad.alarms.assets import STATES
from tsad.service.service import Service


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, outbox = self._service, self._service.outbox
        thresholds = {series: service.fitted.threshold_of(series) for series in service.times}
        times = {name: time / 1e9 if isinstance(time, int) else time for name, time in service.times.items()}
        assets = service.assets().fillna({"series": ""}).itertuples()
        states = {(each.series, state): state == each.state for each in assets for state in STATES}
        events = Counter((each.get("series", ""), each["reason"]) for each in service.open_events())
        waiting, refused = (outbox.waiting, outbox.refused) if outbox else (0, 0)
        yield _gauge("tsad_score", "The latest score.", service.scores)
        yield _gauge("tsad_threshold", "The score above which a row is flagged.", thresholds)
        yield _gauge("tsad_last_row_timestamp_seconds", "The time that the last row bore.", times)
        yield _gauge("tsad_asset_state", "1 for the state that it is in.", states, "state")
        yield _gauge("tsad_open_events", "Events that have not cleared.", events, "reason")
        for fate, count in service.rows.items():
            yield CounterMetricFamily(f"tsad_rows_{fate}", f"Rows that were {fate}.", count)
        yield GaugeMetricFamily("tsad_outbox_length", "Messages that wait for the webhook.", waiting)
        yield CounterMetricFamily("tsad_messages_refused", "Messages that the webhook refused.", refused)


def _gauge(name: str, meaning: str, values: Mapping[Any, float], *labels: str) -> Metric:
    """The keys of `values` are series, or tuples of a series and the further `labels`."""
    family = GaugeMetricFamily(name, meaning, labels=["series", *labels])
    for key, value in values.items():
        family.add_metric(key if labels else [key], value)
    return family
