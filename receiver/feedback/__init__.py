"""The feedback stage: a grant for each report."""
