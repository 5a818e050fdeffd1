"""The text, plots, page sections and workbook sheets of a reserving report."""
