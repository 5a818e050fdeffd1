"""The reader of tables by age and year."""
