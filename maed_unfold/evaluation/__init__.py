"""Monte Carlo simulation, intervals, claims, tables and figures."""
