"""The first stage: load the unparsed cells of a file or a data frame."""
