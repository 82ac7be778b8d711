"""Pictures of results, for the command line, the dashboard and e-mail."""
