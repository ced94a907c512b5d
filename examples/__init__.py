"""Short scripts that check a claim and draw it. docs/examples.md shows each one."""
