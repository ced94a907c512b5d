"""Fixed effects that are absorbed: taken off the columns, and never formed as their dummies D."""
