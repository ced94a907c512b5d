"""Where an exchange keeps its files: a shared folder, the workers' disks or an object store."""
