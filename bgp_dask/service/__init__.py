"""The HTTP service. The server keeps the job records; each job runs in a process of its own."""
