"""From files to results: estimators, diagnostics, plots and the report."""
