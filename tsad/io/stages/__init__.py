"""The first stages of the pipeline, which make chunks of rows: order, resample and cut."""
