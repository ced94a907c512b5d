"""The HTTP front door. The server keeps the records; each job runs in a process of its own."""
