"""The reader of CSV and similar text. Arrow parses it, with settings that are worked out here."""
