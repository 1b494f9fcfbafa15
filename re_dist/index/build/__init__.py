"""Building an index: choosing it, training it, and the pipeline that fills it."""
