"""What estimators return: estimates, fits, tables, plots and their saved form."""
