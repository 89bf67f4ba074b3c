"""The families of estimators. Each states its problem, and shared code does the rest."""
