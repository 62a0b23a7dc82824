"""The steps that lower a penalised objective."""
