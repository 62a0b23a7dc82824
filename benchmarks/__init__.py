"""Speed, memory and statistical studies. docs/contributing.md lists the commands."""
