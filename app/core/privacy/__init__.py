"""Calibration, accounting and `measure`: all the code that the guarantee rests on."""
