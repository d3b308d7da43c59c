"""Monte Carlo evaluation: counts, intervals, claims, tables and plots."""
