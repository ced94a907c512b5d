"""What users keep, with one codec for each format version. See docs/format.md."""
