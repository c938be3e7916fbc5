"""The `lqrnet` command. Each subcommand's file also runs as a script."""
