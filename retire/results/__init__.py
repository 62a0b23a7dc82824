"""What fits return: one fit, a penalised fit, a path, and a process over taus."""
