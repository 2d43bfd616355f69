"""From stored replicates to summaries, tables and figures."""
