"""The statistics of the backtests, each a JAX function of one series. To add one, see `backtests/battery.py`."""
