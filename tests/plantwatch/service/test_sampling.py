import pytest

from tests.monitor.methods.sampling.cases import side_process
from tests.plantwatch.service.plants import rows, write_plant
from tests.programs import wait_for

PLANT = """
[tags]
F1 = { sigma = 0.1, distribution = "lognormal" }
F2 = { sigma = 0.1 }
[balances]
pipe = "2 * F1 = F2"
[stages.probe]
[stages.reconcile]
period = 1
method = "bayes"
skip_unsteady = false
"""


def test_sampling_that_never_ends_delays_no_stage_alarm_or_metric(tmp_path, broker, serve):
    with broker.listen("plantwatch/#") as heard:
        service = serve(write_plant(tmp_path, broker, rest=PLANT))
        broker.publish("in/mixer", rows(0, 1))
        service.until(lambda: service.metric("posterior_mean", tag="F2"))
        assert service.metric("posterior_mean", tag="F2") == pytest.approx(2, abs=0.01)
        wait_for(lambda: any("posterior_poor" in m["values"] for m in heard.json("/reconcile")))

        sampler = side_process(service)
        sampler.suspend()
        try:
            broker.publish("in/mixer", rows(1, 50, F1=100, F2=200))
            service.wait_for_samples(50)
            wait_for(lambda: any(event["alarm"] == "instrument:F2" for event in heard.events()))
            service.until(lambda: service.metric("reconciled_value", tag="F2") > 199)
            assert service.metric("posterior_mean", tag="F2") < 3
        finally:
            sampler.resume()
        service.until(lambda: service.metric("posterior_mean", tag="F2") > 199)
    assert service.metric("slow_work_failures_total") == 0
