"""From a kernel's source to its image. All but `process` runs in a child process."""
