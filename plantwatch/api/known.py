"""`fit --known`: a model that also knows the faults in a maintenance log."""

from pathlib import Path

from connectors.files import Table
from connectors.files.fault_log import read_fault_log
from monitor.alarms.resemblance import BEFORE
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.known_faults import Fault, during, with_faults
from monitor.model import Model
from monitor.plant import Plant
from monitor.stages.totalisers import Totalisers
from plantwatch.api.arguments import PathLike


def fit_knowing(plant: Plant, samples: Samples, log: PathLike, table: Table | None) -> Model:
    """Learn normal operation from the samples, and the faults from all of the table."""
    known, notes = read_fault_log(Path(log), plant, timed=table is None or table.timed)
    first, last = samples.times.min(), samples.times.max()
    model = fit_model(plant, samples, known)
    model.summary["warnings"] += notes
    if table is None or all(first < fault.start and fault.end <= last for fault in known):
        return model
    return with_faults(model, known, _around(known, table, model.plant))


def _around(known: list[Fault], table: Table, plant: Plant) -> Samples:
    """Read the rows of the faults, and those shortly before each."""
    lead = round(2 * BEFORE * plant.period * SECOND)
    wider = [fault._replace(start=fault.start - lead) for fault in known]
    totalisers = Totalisers(plant)
    blocks = (totalisers.rates(block.select(plant.inputs)) for block in table.blocks())
    return Samples.join([block[during(wider, block.times)] for block in blocks])
