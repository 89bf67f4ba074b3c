"""Results, tests, tables and plots."""
