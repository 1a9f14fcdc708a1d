"""What the balance stages, `reconcile` and `bayes`, share and are made of."""
