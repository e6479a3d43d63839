"""Running a program in chunks over cores, devices and hosts; nothing about risk."""
