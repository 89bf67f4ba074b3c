"""Reading the tables that users hold, placing their rows in time, and aligning leads and lags."""
