"""From files to results: estimators and diagnostics."""
