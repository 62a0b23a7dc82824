"""Summaries, tables and plots. They read results, and import none."""
