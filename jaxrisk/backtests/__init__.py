"""Forecasts over history, and their backtests. To add a backtest, see `battery.py`."""
