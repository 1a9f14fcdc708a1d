from tests.monitor.contract import StageContract


class TestReconcile(StageContract):
    stages = {"reconcile": {}}


class TestBayes(StageContract):
    stages = {"bayes": {}}


class TestPublishedBayes(StageContract):
    stages = {"bayes": {"form": "published"}}


class TestBoth(StageContract):
    stages = {"reconcile": {"period": 3}, "bayes": {}}
