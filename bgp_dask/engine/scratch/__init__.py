"""Space for the files that the butterfly's tasks exchange.

It is a shared folder, the workers' own disks, or an object store.
"""
