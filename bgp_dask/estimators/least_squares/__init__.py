"""Least squares. `fit` is the estimator, and `absorbed` is the one for absorbed effects.

`fit` has `choice` pick a method for the first read: `gram`, `qr`, `progressive` or `sketched`. Then
`refinement` makes that solution as accurate as was asked for.
"""
