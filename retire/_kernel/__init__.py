"""The compiled building blocks of ``retire._solver``. docs/architecture.md maps them."""
