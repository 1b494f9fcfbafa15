"""One trainer, one estimator base and one stored form; and a folder for each quantiser."""
