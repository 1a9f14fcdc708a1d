"""plantwatch watches a plant's sensors: has the process changed, and which instrument is lying?

The names below are the whole Python API. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from monitor.alarms.verdicts import Delays as Delays
    from monitor.alarms.verdicts import Finding as Finding
    from monitor.alarms.verdicts import Verdict as Verdict
    from monitor.errors import InputError as InputError
    from monitor.history import History as History
    from monitor.model import Model as Model
    from monitor.plant import Settings as Settings
    from monitor.stages.base import Block as Block
    from monitor.stages.base import Detector as Detector
    from monitor.stages.base import Reading as Reading
    from monitor.stages.base import Result as Result
    from monitor.stages.base import Stage as Stage
    from plantwatch.backtest import replay_many as replay_many
    from plantwatch.benchmark import tep as tep
    from plantwatch.checking import check as check
    from plantwatch.control import Control as Control
    from plantwatch.demonstration import demo as demo
    from plantwatch.embedded import Monitor as Monitor
    from plantwatch.embedded import load_model as load_model
    from plantwatch.exports import convert as convert
    from plantwatch.exports import init as init
    from plantwatch.interpretation import aids as aids
    from plantwatch.offline import Replay as Replay
    from plantwatch.offline import fit as fit
    from plantwatch.offline import replay as replay
    from plantwatch.posteriors import sample_posterior as sample_posterior
    from plantwatch.publishing import publish as publish
    from plantwatch.reconciliation import power as power
    from plantwatch.reconciliation import reconcile as reconcile
    from plantwatch.serving import run as run

_MODULES = {
    "monitor.alarms.verdicts": "Delays Finding Verdict",
    "monitor.errors": "InputError",
    "monitor.history": "History",
    "monitor.model": "Model",
    "monitor.plant": "Settings",
    "monitor.stages.base": "Block Detector Reading Result Stage",
    "plantwatch.backtest": "replay_many",
    "plantwatch.benchmark": "tep",
    "plantwatch.checking": "check",
    "plantwatch.control": "Control",
    "plantwatch.demonstration": "demo",
    "plantwatch.embedded": "Monitor load_model",
    "plantwatch.exports": "convert init",
    "plantwatch.interpretation": "aids",
    "plantwatch.offline": "Replay fit replay",
    "plantwatch.posteriors": "sample_posterior",
    "plantwatch.publishing": "publish",
    "plantwatch.reconciliation": "power reconcile",
    "plantwatch.serving": "run",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

if not TYPE_CHECKING:  # a type checker would take any name for valid
    __all__ = list(_HOMES)

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'plantwatch' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__():
        return __all__
