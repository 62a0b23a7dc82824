"""The design interface for rows that stay in their partitions, and are read in passes."""
