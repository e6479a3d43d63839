"""Simulation studies, and the engine that runs many estimates in chunks over cores, devices and hosts."""
