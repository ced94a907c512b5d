"""Clusters and threads, graphs of passes, memory and scratch space."""
