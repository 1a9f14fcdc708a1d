"""The sources of verdicts, and the order in which the alarm manager hears them."""

from collections.abc import Iterator, Mapping, Sequence

from monitor.stages.process import PROCESS
from monitor.stages.verdicts import Delays, Finding, Verdict
from monitor.stages.worksheet import Worksheet

Judgement = tuple[str, Delays, Sequence[Verdict]]
"""A source's name, its delays, and its verdicts on a block."""

STREAM, OPERATION, PIPELINE = "stream", "operation", "pipeline"
"""The sources that are no stage. They tell of silence, an unknown state, and failed stages."""

_AT_ONCE, _DOUBT_DELAYS, _FAILURE_DELAYS = Delays(1, 1), Delays(10, 1), Delays(1, 20)

HEARD: Judgement = (STREAM, _AT_ONCE, (Verdict(0, {}),))
"""A sample ends any silence."""


def of_silence(message: str) -> Judgement:
    verdicts = [Verdict(0, {"silence": Finding("data", (), message)})] if message else []
    return STREAM, _AT_ONCE, verdicts


def of_operation(doubts: Sequence[Verdict]) -> Judgement:
    return OPERATION, _DOUBT_DELAYS, doubts


def of_stages(sheet: Worksheet, delays: Mapping[str, Delays]) -> Iterator[Judgement]:
    results, failed = sheet.results, {}
    for name, result in results.items():
        if result.verdicts and name != PROCESS:
            yield name, delays[name], result.verdicts
    for name, error in sheet.failures.items():
        message = f"The {name} stage has failed, and watches nothing: {error!r:.300}"
        failed[f"stage:{name}"] = Finding("data", (), message, stages=(name,))
    yield PIPELINE, _FAILURE_DELAYS, [Verdict(0, failed, (), len(sheet.times))]
    if (
        PROCESS in results
    ):  # last, so that a faulty instrument is told before the alarm that it ends
        yield PROCESS, delays[PROCESS], results[PROCESS].verdicts
