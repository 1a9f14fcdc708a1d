"""One table as each kind of gateway would send it. Sparkplug comes from pysparkplug's encoder."""

import json
import math

from monitor.core.times import iso
from tests.conftest import unavailable

MS = 10**6


def encoder():
    try:
        import pysparkplug
    except ImportError:
        unavailable("needs pysparkplug: pip install --no-deps pysparkplug==0.6.1")
    return pysparkplug


def rows(samples):
    for time, values in zip(samples.times.tolist(), samples.values.tolist(), strict=True):
        known = [None if math.isnan(value) else value for value in values]
        yield time, dict(zip(samples.tags, known, strict=True))


def changes(samples):
    last = {}
    for time, row in rows(samples):
        yield time, {tag: v for tag, v in row.items() if tag not in last or last[tag] != v}
        last = row


def flat(samples):
    for time, row in rows(samples):
        yield "plant/samples", {"timestamp": iso(time), **row}


def nested(samples):
    for time, row in rows(samples):
        inner = {
            t: {"value": v or 0, "quality": "Bad" if v is None else "Good"} for t, v in row.items()
        }
        yield "plant/samples", {"ts": time // MS, "site": "north", "data": {"reactor": inner}}


def topic_per_tag(samples):
    for time, row in rows(samples):
        for tag, value in row.items():
            yield f"plant/{tag}", {"value": value, "timestamp": time / 1e9}


def two_controllers(samples):
    for time, row in rows(samples):
        for half in (0, 1):
            yield f"plant/plc{half}", {"time": iso(time), **dict(list(row.items())[half::2])}


def telegraf(samples):
    for time, row in rows(samples):
        metric = {"fields": row, "name": "opcua", "tags": {"host": "a"}, "timestamp": time // 10**9}
        yield "plant/telegraf", metric


def telegraf_batch(samples):
    for time, row in rows(samples):
        metrics = [
            {
                "fields": {tag: v or 0, "Quality": "Bad (0x80000000)" if v is None else "OK (0x0)"},
                "name": "opcua",
                "tags": {"id": f"ns=2;s={tag}"},
                "timestamp": time // MS,
            }
            for tag, v in row.items()
        ]
        yield "plant/telegraf", {"metrics": metrics}


def influx_lines(samples):
    for time, row in rows(samples):
        fields = {tag: '"Bad"' if v is None else v for tag, v in row.items()}
        lines = (rf"meter,tag={tag},site=a\ b value={v} {time}" for tag, v in fields.items())
        yield "plant/telegraf", "\n".join(lines).encode()


def kepware(samples):
    for time, row in changes(samples):
        values = [
            {"id": f"Channel1.Device1.{tag}", "v": v or 0, "q": v is not None, "t": time // MS}
            for tag, v in row.items()
        ]
        yield "plant/iotgateway", {"timestamp": time // MS + 40, "values": values}


def opc_ua(samples):
    for number, (time, row) in enumerate(changes(samples)):
        bad = {"StatusCode": {"Code": 0x80000000, "Symbol": "Bad"}}
        payload = {
            tag: (bad if v is None else {"Value": {"Type": 11, "Body": v}})
            | {"SourceTimestamp": iso(time)}
            for tag, v in row.items()
        }
        message = {
            "DataSetWriterId": 1,
            "SequenceNumber": number,
            "Timestamp": iso(time + 30 * MS),
            "MessageType": "ua-deltaframe" if number else "ua-keyframe",
            "Payload": payload,
        }
        yield (
            "plant/ua",
            {"MessageId": str(number), "MessageType": "ua-data", "Messages": [message]},
        )


def sparkplug(samples):
    spb = encoder()
    for number, (time, row) in enumerate(changes(samples)):
        ms = time // MS
        metrics = tuple(
            spb.Metric(
                ms,
                None if number else f"Reactor/{tag}",
                spb.DataType.DOUBLE,
                value=v,
                alias=samples.tags.index(tag) + 1,
            )
            for tag, v in row.items()
        )
        if number:
            yield (
                "spBv1.0/plant/DDATA/edge/plc",
                spb.DData(ms, (number + 1) % 256, metrics).encode(),
            )
        else:
            session = spb.Metric(ms, "bdSeq", spb.DataType.INT64, value=0)
            yield "spBv1.0/plant/NBIRTH/edge", spb.NBirth(ms, 0, (session,)).encode()
            yield "spBv1.0/plant/DBIRTH/edge/plc", spb.DBirth(ms, 1, metrics).encode()


FORMATS = [
    *(flat, nested, topic_per_tag, two_controllers),
    *(telegraf, telegraf_batch, influx_lines, kepware, opc_ua, sparkplug),
]


def encoded(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()
