"""One self-contained HTML page about a fit, and the tables that it shares with the commands."""
