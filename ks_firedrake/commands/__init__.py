"""The subcommands that need Firedrake."""
