"""The formats of the files that users keep, with a codec for each version. See docs/format.md."""
