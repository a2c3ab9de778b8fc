"""New rows: `at`, `data` and frames become one table of named columns."""
