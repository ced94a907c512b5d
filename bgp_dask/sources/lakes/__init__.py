"""Readers for what a data lake holds besides plain files: partitions, table logs and streams."""
