"""Running a kernel in chunks over cores, devices and hosts, with checkpoints; nothing about risk."""
