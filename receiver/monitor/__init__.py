"""Looking at reports: one live page, and summaries of logs."""
