"""Newton's method on a deviance, and the likelihood at its optimum."""
