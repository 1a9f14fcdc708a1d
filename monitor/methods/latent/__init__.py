"""Latent variables by the H-principle (Höskuldsson): regression, charts and aids."""
