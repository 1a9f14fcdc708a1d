"""The report of the Tennessee Eastman benchmark."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from monitor.core.arrays import Floats
from replay import sentences
from replay.report import document
from replay.report.charts import score_trend
from replay.studies.tep import HARD_FAULTS, ONSET

# After Downs and Vogel (1993). They do not say what faults 16 to 20 are.
_FAULTS = {
    1: "A/C feed ratio, step",
    2: "B in the A and C feed, step",
    3: "D feed temperature, step",
    4: "Reactor coolant temperature, step",
    5: "Condenser coolant temperature, step",
    6: "A feed lost",
    7: "C header pressure lost",
    8: "A and C feed composition, random",
    9: "D feed temperature, random",
    10: "C feed temperature, random",
    11: "Reactor coolant temperature, random",
    12: "Condenser coolant temperature, random",
    13: "Reaction kinetics, slow drift",
    14: "Reactor coolant valve sticks",
    15: "Condenser coolant valve sticks",
    21: "A and C feed valve fixed",
}


def write_tep_report(path: Path, result: sentences.Summary, scores: Mapping[int, Floats]) -> None:
    methods = result["methods"]
    faults = {str(fault): _FAULTS.get(fault, "Unknown") for fault in scores}
    detection = {
        "kind": "dots",
        "title": "Faulty samples found",
        "unit": "%",
        "names": [f"{fault}  {words}" for fault, words in faults.items()],
        "series": [
            {
                "name": f"{title}, with {methods[name]['false_alarm']:.1f}% false alarms",
                "role": f"dot{place}",
                "y": np.round(list(methods[name]["detection"].values()), 1).tolist(),
            }
            for place, (name, title) in enumerate(sentences.METHODS.items())
        ],
    }
    rows, marks = list(range(max(map(len, scores.values())))), [{"at": ONSET, "name": "Fault"}]
    runs = [
        score_trend(rows, score, marks=marks, counted=True, note=faults[str(fault)])
        | {"title": f"Fault {fault}"}
        for fault, score in scores.items()
    ]
    headline, *verdict = sentences.compared(result)
    document.write(
        path,
        "tep.html",
        "UTC",
        span=None,
        headline=headline,
        verdict=verdict,
        cautions=[],
        methods=methods,
        titles=sentences.METHODS,
        faults=faults,
        hard=list(map(str, HARD_FAULTS)),
        detection=detection,
        runs=runs,
    )
