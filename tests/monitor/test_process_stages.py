from tests.monitor.contract import StageContract


class TestPca(StageContract):
    stages = {"pca": {}}


class TestCpc(StageContract):
    stages = {"cpc": {}}


class TestCusum(StageContract):
    stages = {"cusum": {}}
