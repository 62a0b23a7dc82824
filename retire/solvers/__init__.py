"""Solvers: functions of arrays, which know neither pandas nor statsmodels."""
