"""Access to paths and URLs: listing them, reading with retries, and writing safely."""
