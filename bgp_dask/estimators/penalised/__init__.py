"""The lasso, ridge and elastic net at many penalties. `cross_validation` is the estimator."""
