"""The service's figures, as Prometheus scrapes them."""

from collections import Counter
from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tsad.alarms.assets import STATES
from tsad.service.service import Service


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, outbox = self._service, self._service.outbox
        yield _by_series("tsad_score", "The latest score.", service.scores)
        thresholds = {series: service.threshold(series) for series in service.times}
        yield _by_series("tsad_threshold", "The score above which a row is flagged.", thresholds)
        times = {
            series: time / 1e9 if isinstance(time, int) else time for series, time in service.times.items()
        }
        yield _by_series("tsad_last_row_timestamp_seconds", "The time that the last row bore.", times)
        states = GaugeMetricFamily(
            "tsad_asset_state", "1 for the state that it is in.", labels=["series", "state"]
        )
        assets = service.assets()
        for series, own in zip(assets["series"].fillna(""), assets["state"], strict=True):
            for state in STATES:
                states.add_metric([series, state], state == own)
        yield states
        events = GaugeMetricFamily(
            "tsad_open_events", "Events that have not cleared.", labels=["series", "reason"]
        )
        for labels, count in Counter(
            (each.get("series", ""), each["reason"]) for each in service.open_events()
        ).items():
            events.add_metric(labels, count)
        yield events
        for fate, count in service.rows.items():
            yield CounterMetricFamily(f"tsad_rows_{fate}", f"Rows that were {fate}.", count)
        yield GaugeMetricFamily(
            "tsad_outbox_length", "Messages that wait for the webhook.", outbox.waiting if outbox else 0
        )
        yield CounterMetricFamily(
            "tsad_messages_refused", "Messages that the webhook refused.", outbox.refused if outbox else 0
        )


def _by_series(name: str, meaning: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=["series"])
    for series, value in values.items():
        family.add_metric([series], value)
    return family
