"""The sums that several estimators ask a read for. Each is a `data.accumulator.Accumulator`."""
