"""Running task graphs on a cluster or on threads, within the memory and scratch space there."""
