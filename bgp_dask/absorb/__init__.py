"""The algebra of absorbed effects. D stands for their dummies."""
